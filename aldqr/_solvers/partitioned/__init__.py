"""The exact fit to data that are read one partition at a time.

Screening needs only sums over rows, and a thin band. One pass is `scanning` the data, and draws a
sample, whose fit places the `bands`. Another is `gathering` them, and globs the rest. The `search`
solves on each band, and certifies the optimum by the length of its step from the band's middle,
or else by a pass that checks the sign of every globbed row. All passes work on `blocks`.
"""
