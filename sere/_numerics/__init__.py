"""Compilation, threads, BLAS and random numbers."""

import numpy as np

# Until it has freed a block this large, glibc gives each tile's pages back and faults them in anew.
np.empty(2**24, np.uint8)
