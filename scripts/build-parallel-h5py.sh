#!/bin/sh
# Replace the active environment's h5py with one built for your MPI's parallel HDF5. Takes about two minutes.
# First load your cluster's MPI and parallel HDF5 modules, or on Debian install libhdf5-openmpi-dev,
# openmpi-bin and pkg-config. Set HDF5_DIR if pkg-config does not know HDF5, and MPICC for another compiler.
set -eu
fail() { echo "build-parallel-h5py: $1" >&2; exit 2; }
compiler=${MPICC:-mpicc}
command -v "$compiler" >/dev/null || fail "$compiler is not on the PATH. Load your MPI module, or set MPICC."
python -c 'import sys; sys.exit(sys.prefix == sys.base_prefix and "CONDA_PREFIX" not in __import__("os").environ)' ||
    fail "activate the environment that parspm is installed in first."
if python -m pip show --quiet mpich 2>/dev/null; then
    fail "this environment has the mpich wheel, which would clash with your MPI. Use one without the mpich extra."
fi
python -m pip install --quiet numpy numba 'mpi4py>=4.1' 'Cython<4' pkgconfig 'setuptools>=77' packaging wheel
# With build isolation pip compiles an old mpi4py as well, and at -O3 that takes half an hour and 20 GB.
CFLAGS="-O1 -g0" CC=$compiler HDF5_MPI=ON python -m pip install --quiet --force-reinstall --no-deps \
    --no-cache-dir --no-build-isolation --no-binary h5py 'h5py>=3.12'
python -c 'import h5py, sys; sys.exit(0 if h5py.get_config().mpi else "h5py was built, but without MPI")'
echo "h5py now has the mpio driver; check the whole set-up with: parspm doctor"
