"""The linear model whose location is clipped to known limits (Powell, 1986)."""
