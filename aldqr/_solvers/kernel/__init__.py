"""Pivots, and the certificate that ends every fit."""
