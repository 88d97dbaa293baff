"""Covariances and intervals. `pipeline` leads from a model's `equations` to them."""
