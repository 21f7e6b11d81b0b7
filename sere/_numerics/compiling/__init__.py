"""Where our compilation departs from Numba's own. All of it leans on Numba's internals."""
