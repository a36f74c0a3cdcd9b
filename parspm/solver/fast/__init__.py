"""These fast paths serve particles that keep their positions."""
