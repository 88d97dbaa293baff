"""Solve again after a small change: a deletion, a resample, the next quantile."""
