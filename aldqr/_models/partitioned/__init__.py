"""The linear model on Dask data, which are never all in one place.

`arrays` and `frames` (with `plain`) read them as `partitions`, whose passes `scheduling` runs.
`sums` (with `tallies`) and `clusters` make the passes, `near` keeps the rows that check a sandwich,
and `band` serves exact deletion. Nothing leans on the order of a partition's rows, which may differ
between passes. Dask itself is imported only when given such data.
"""
