import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sere._numerics import series
from sere._numerics.jit import kernel
from sere._numerics.lanes import WIDTH, load, store
from tests.support import ROOT

ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 4096, dtype=np.float32)
POSITIVE = np.geomspace(1e-9, 1e19, 4096, dtype=np.float32)


@kernel
def every_series(angles, positive, out):
    n = len(angles)
    for j in range(0, n, WIDTH):
        x, y = load(angles, j), load(positive, j)
        store(out, j, series.quick_cos(x))
        store(out, n + j, series.quick_sin(x))
        store(out, 2 * n + j, series.log2(y))
        store(out, 3 * n + j, series.exp2(x * 64))
        store(out, 4 * n + j, series.inverse_fourth_root(y, 3.0))
        store(out, 5 * n + j, series.exp2(x * 1e6))


def test_the_series_equal_numpys_functions():
    out = np.empty((6, len(ANGLES)), np.float32)
    every_series(ANGLES, POSITIVE, out)
    x, y = ANGLES.astype(float), POSITIVE.astype(float)
    assert_allclose(out[:2], [np.cos(x), np.sin(x)], rtol=0, atol=3e-7)
    assert_allclose(out[2], np.log2(y), rtol=2e-7, atol=5e-7)
    assert_allclose(out[3:5], [np.exp2(64 * x), 3 * y**-0.25], rtol=5e-7)
    assert_array_equal(out[5], np.where(x < 0, 0, np.inf))


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+avx2,+fma"])
@pytest.mark.longest
def test_narrower_processors_give_the_same_draws_and_rates(features, tmp_path):
    """Without AVX-512, lanes are half as wide and Monte Carlo takes other tiles."""
    from llvmlite.binding import get_host_cpu_features

    if features and not get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    tests = "stream_1 or plain_formula or tile or gain_kernels or sere_matches or series"
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", "tests/sere", "-k", tests]
    environment = os.environ | target | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
