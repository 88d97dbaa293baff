"""Quantiles that are curves in their coefficients."""
