"""What each kind of model gives its results. Start at `estimator`."""
