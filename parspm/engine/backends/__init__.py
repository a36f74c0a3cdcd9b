"""Put serial, process and MPI workers behind one interface."""
