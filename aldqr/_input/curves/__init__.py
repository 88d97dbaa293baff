"""A nonlinear curve, from a function or a formula, with its start and bounds."""
