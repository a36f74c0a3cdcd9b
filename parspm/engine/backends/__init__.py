"""Serial, process and MPI workers, behind one interface."""
