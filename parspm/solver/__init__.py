"""Turn a model into numba code and step it. Knows nothing of result files or ranks."""
