#!/bin/sh
# Install parspm and run its tests, those on MPI ranks included. Arguments go to pytest.
# Tests that need parallel HDF5 or SLURM are skipped without them, or fail if PARSPM_REQUIRE_ALL=1.
set -eu
. "$(dirname "$0")/environment.sh"
install_parspm test
exec python -m pytest -ra --numprocesses 2 --dist loadfile "$@"
