"""Compilation, threads, BLAS and random numbers."""
