"""Powell's estimator, whose check loss is that of a fit clipped to known limits.

The loss is not convex. `loss` poses it, `descent` goes down to a vertex that no edge
improves on, and `search` does so from as many `starts` as the problem needs.
"""
