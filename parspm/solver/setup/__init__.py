"""Set a task up: its first particles, the features of its rates, and the room that it needs."""
