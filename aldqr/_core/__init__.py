"""The contract of a model, and all that is made of it. Start at `estimator`."""
