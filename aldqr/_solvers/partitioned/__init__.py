"""The exact fit to data that are read one partition at a time.

Screening needs only sums over rows, and a thin band. One pass scans the data and draws
a sample, one gathers each quantile's band around the sample's fit and globs the rest,
and one checks the sign of every globbed row.
"""
