"""Fits with a fixed effect for each level of some factors, whose dummies are never built.

Demeaning is not valid for quantiles, but it is inside each interior point step
(`normal`). Pivots then keep one basic row in each level of the largest factor, its *key*,
and subtract it from the level's other rows (`solve`; generalised upper bounds, Dantzig
and Van Slyke, 1967). What is left has a column for each slope and for each level of the
*minor* factors. Dual values here include the row's weight, and lie in [0, weight].

A second factor with many levels makes a `network`. Steps then iterate instead of
factorising (`normal`), shortest paths turn their result into a vertex, and a few
`sparse_pivots` certify it. Other designs have `dense_pivots`.
"""
