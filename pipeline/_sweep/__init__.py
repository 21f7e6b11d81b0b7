"""Computing a sweep: what is missing, how it is batched, and where results go."""
