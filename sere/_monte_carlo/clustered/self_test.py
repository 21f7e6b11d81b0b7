"""Whether this SciPy's BLAS can be called from kernels. If not, simulations go through NumPy."""

import sys
import warnings
from functools import cache

import numpy as np

from sere._monte_carlo.clustered import products
from sere._monte_carlo.clustered.powers import received_powers
from sere._numerics import blas
from sere._numerics.random import fading
from sere._types import Array

_USERS, _FOREIGN, _ANTENNAS = 18, 2, 40  # over 16 users, so that every routine is called


@cache
def blas_works() -> bool:
    try:
        works = sys.byteorder == "little" and agrees_with_numpy(blas.routines(True), np.float32)
    except (ImportError, AttributeError, ValueError):  # this SciPy does not export a routine
        works = False
    if not works:
        message = "this SciPy's BLAS cannot be called directly, so Monte Carlo is slower"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return works


def agrees_with_numpy(routines: Array, dtype: type[np.floating]) -> bool:
    K, key = _USERS, np.uint64(1)
    users, antennas = np.arange(K + _FOREIGN), np.arange(_ANTENNAS)
    amplitude = np.ones((len(users), _ANTENNAS), dtype)
    channel = fading(key, 0, users, antennas)
    precoder = np.linalg.pinv(channel[:K])
    received = (np.abs(channel @ precoder) ** 2).sum(axis=1) / np.linalg.norm(precoder) ** 2

    amplitudes = products.Amplitudes.of(amplitude[:K], amplitude[K:], antennas, dtype)
    gram, cross = products.drawn(
        routines, key, range(1), (users[:K], users[K:], antennas), amplitudes
    )
    powers = np.empty((1, 2 * K + _FOREIGN))
    received_powers(routines, gram, cross, 0.0, powers, np.empty(1))
    return np.allclose(np.delete(powers[0], slice(K, 2 * K)), received, rtol=1e-3)
