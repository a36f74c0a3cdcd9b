"""Journal finished tasks, gather them into an HDF5 file, and read either back."""
