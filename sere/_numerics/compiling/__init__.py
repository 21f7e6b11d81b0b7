"""Compiling and keeping kernels. `cache`, `dispatch` and `libraries` lean on Numba's internals."""
