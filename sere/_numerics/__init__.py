"""Compilation, threads, BLAS and random numbers."""

from sere._numerics.allocator import keep_freed_memory

keep_freed_memory()
