import numpy as np
import pandas as pd
import pytest

from aldqr._core.distinct import equal_rows, merge_rows
from aldqr._input.arrays import read_arrays
from aldqr._input.per_case import PerCase


@pytest.mark.parametrize("values", [2, 5, 1000])
def test_copies_are_merged_as_pandas_groups_them(values):
    table = np.random.default_rng(values).integers(values, size=(300, 4)).astype(float)
    cases = read_arrays(table[:, 0], table[:, 1:], PerCase(), "none")
    first, of_row = equal_rows(cases)
    merged = merge_rows(cases, first, of_row)
    counts = pd.DataFrame(table).value_counts().sort_index()
    rows = np.column_stack([merged.y, merged.X])
    assert rows.tolist() == [list(row) for row in counts.index]
    assert merged.weights.apply(np.ones(len(rows))).tolist() == counts.tolist()
    assert (rows[of_row] == table).all()
    assert (rows == table[first]).all()
