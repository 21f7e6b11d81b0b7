"""Compiling leaves the process as it was, and our small kernels give what NumPy gives."""

import gc

import numpy as np
import pytest

from sere._numerics.jit import exact_kernel, maximum, summed


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    """So that these kernels are compiled, and not loaded."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("collects", [True, False])
def test_compiling_leaves_the_collector_as_it_was(collects):
    (gc.enable if collects else gc.disable)()
    try:
        assert exact_kernel(lambda: 1)() == 1
        assert gc.isenabled() == collects
    finally:
        gc.enable()


@pytest.mark.parametrize("values", [[3.0], [-2.0, -1.0, -5.0], [1.0, np.nan, 4.0], [1.0, np.inf]])
def test_the_maximum_and_the_sum_are_numpys(values):
    values = np.array(values)
    np.testing.assert_equal([maximum(values), summed(values)], [values.max(), values.sum()])
