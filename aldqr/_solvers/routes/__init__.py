"""Ways to get near the optimum, or to shrink the problem, before pivots finish it."""
