"""Turn a model into compiled code and step it. Knows nothing of result files or ranks."""
