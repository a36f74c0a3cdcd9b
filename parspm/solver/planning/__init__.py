"""Choose the steps and cells of a task that gives only a tolerance."""
