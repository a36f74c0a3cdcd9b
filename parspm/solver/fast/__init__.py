"""Fast paths for particles that keep their positions."""
