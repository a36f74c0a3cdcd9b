"""The solver turns a model into compiled code, and steps its particles. It knows nothing of result files or ranks."""
