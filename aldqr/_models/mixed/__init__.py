"""The linear model with random effects by group."""
