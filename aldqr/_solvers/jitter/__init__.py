"""Quantile fits to counts made continuous (Machado and Santos Silva, 2005)."""
