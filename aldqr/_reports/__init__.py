"""Tables and plots, from the plain records of `records`."""
