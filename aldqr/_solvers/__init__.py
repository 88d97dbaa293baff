"""Exact minimisers of the check loss: functions from arrays to frozen dataclasses.

One fit, in the terms of Koenker (2005), *Quantile Regression*, chapter 6:

1. `design.prepare` weights the rows, and makes the columns independent and well conditioned.
2. `solve.solve` poses the linear program (`kernel.problem`) and picks a route.
3. On large data, `routes.pilot` fits a subsample, `routes.smoothing` improves on it, and
   `routes.screening` keeps a band of rows near that guess and globs the rest.
4. `kernel.simplex` pivots (`kernel.pivot`) to a vertex, and recomputes its residuals and dual
   values from the data. If these agree in sign and the basic ones lie in [0, 1], the vertex is
   optimal. That is the certificate.
5. Screening checks the sign of every globbed row, and widens the band if one is wrong.
6. `solution.describe` records the loss, the interpolated rows and their dual values.

Words
-----
basis
    The k rows that a vertex passes through; Koenker's h.
dual
    A row's dual value: 1 below the fit, 0 above, and in between only on it. It is one minus the
    regression rank score, so psi is ``q - dual``, and an optimum has ``X'dual = q X'1``.
linear
    The linear term of the loss: ``q X'1``, less what globbed rows contribute.
imbalance
    ``linear - X'dual``: minus the gradient of the loss, and zero at an optimum.
band, glob
    After Portnoy and Koenker (1997): the rows near a fit are kept, and the others, whose signs are
    taken as known, are summed into the linear term.
dither
    A slight disturbance of the residuals, which keeps ties from making pivots cycle.
tiebreak
    The direction along which the lowest of several optima is chosen.
lane
    One of a batch of problems that have the same rows and are pivoted together, as in SIMD.
coef, params
    Coefficients of the working design, and of the user's columns.
whitened
    In coordinates where the design's columns are orthonormal.
guess, error, spread
    An approximate fit; how many rows lie between it and the optimum; and each row's part in that.

A tuning constant changes the time that a fit takes, never its result.
"""
