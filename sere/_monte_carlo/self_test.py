"""Whether this SciPy's BLAS can be called from kernels. If not, simulations go through NumPy."""

import sys
import warnings
from functools import cache

import numpy as np

from sere._monte_carlo import powers as kernels
from sere._numerics import blas
from sere._numerics.random import draw_channel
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
    parts = np.empty((len(users), 2 * _ANTENNAS), dtype)
    draw_channel(key, 0, users, antennas, amplitude, parts)
    channel = parts.astype(np.float64).view(np.complex128)
    precoder = np.linalg.pinv(channel[:K])
    received = (np.abs(channel @ precoder) ** 2).sum(axis=1) / np.linalg.norm(precoder) ** 2

    gram, cross = np.zeros((1, K, 2 * K), dtype), np.zeros((1, _FOREIGN, 2 * K), dtype)
    nodes = (users[:K], users[K:], antennas)
    kernels.draw_products(routines, key, 0, *nodes, amplitude[:K], amplitude[K:], gram, cross)
    powers = np.empty((1, 2 * K + _FOREIGN))
    kernels.received_powers(routines, gram, cross, 0.0, powers, np.empty(1))
    return np.allclose(np.delete(powers[0], slice(K, 2 * K)), received, rtol=1e-3)
