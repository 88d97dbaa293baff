"""The check of a model: the share of cases below its fit, along each variable."""
