"""The linear model on Dask data, which are never all in one place.

`partitions` and `frames` read them, `sums` makes the passes, and `band` serves exact deletion.
Dask itself is imported only when given such data.
"""
