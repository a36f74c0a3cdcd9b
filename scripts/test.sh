#!/bin/sh
# Install parspm and run its tests, those on MPI ranks included. Arguments go to pytest.
# A first argument --all adds the tests that are marked slow, and those on a private SLURM cluster.
# Tests that need parallel HDF5 or SLURM are skipped without them, or fail if PARSPM_REQUIRE_ALL=1.
set -eu
. "$(dirname "$0")/environment.sh"
install_parspm test
# The tests start hundreds of processes, each of which would compile these files under PYTHONDONTWRITEBYTECODE.
python -m compileall -q parspm

if [ "${1:-}" = --all ]; then
    shift
else
    echo "leaving out the slow tests and those on SLURM; scripts/test.sh --all runs them too" >&2
    set -- -m "not slow and not slurm" "$@"
fi
exec python -m pytest -ra --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@"
