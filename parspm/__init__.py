"""Parameter sweeps for structured population models, on MPI ranks or local processes."""
