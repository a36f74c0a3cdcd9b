"""How parspm uses numba: decorators, the cache, intrinsics and vector mathematics."""
