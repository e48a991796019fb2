import numpy as np
import pytest

from slabmpi.arrays import cached_runs, roots_of


@pytest.mark.parametrize("scales", [[1, 1], [1e-300, 1], [1, 1e300], [0, 1e-160]])
def test_roots_of_squares_out_of_range(scales):
    found = roots_of(lambda one: (abs(one) ** 2).sum(axis=0), np.outer([3, 4j], scales))
    np.testing.assert_allclose(found, 5 * np.array(scales), rtol=1e-14)


@pytest.mark.parametrize(("count", "entries"), [(0, 5), (7, 10**6), (1000, 300), (3, 0)])
def test_runs_take_every_item_once(count, entries):
    items = [item for run in cached_runs(count, entries) for item in range(run.start, run.stop)]
    assert items == list(range(count))
