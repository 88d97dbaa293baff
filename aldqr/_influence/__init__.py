"""Which cases drive a fit."""
