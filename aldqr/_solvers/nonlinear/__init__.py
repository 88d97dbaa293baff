"""A local minimum of the check loss around a curve, with bounds on its coefficients.

1. `approach` moves from the start to a robust least squares fit, which is the same for every q.
2. `descent` replaces the curve by its `tangent`, solves that linear program exactly within a
   trusted box, and searches along the step.
3. A minimum may pass through fewer than k cases. The box then stops every step, and `face` takes
   Newton's step among the curves through those cases (Fletcher and Sainz de la Maza, 1989).
4. The fit is verified when the tangent, without a box, cannot lower the loss: that is the
   first-order condition, and the program's dual values are its certificate.

`search` puts these together, tries other starts where they fail, and gets past `kinks`. On many
rows, most steps are taken on a `band`.
"""
