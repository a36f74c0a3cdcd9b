"""What is computed across finished tasks, and the `Results` that offer it."""
