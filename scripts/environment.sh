# Sourced by the scripts beside it: activates the environment PARSPM_ENV (default .venv), making it if need be.
cd "$(dirname "$0")/.."
if [ -z "${PARSPM_ENV:-}" ]; then
    PARSPM_ENV=$PWD/.venv
    # The mpich wheel gives an mpiexec without root. An environment of your own keeps its MPI.
    mpi=mpich,
fi
if [ ! -x "$PARSPM_ENV/bin/pip" ]; then
    "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "parspm needs Python 3.11 or later; name one in PYTHON")'
    "${PYTHON:-python3}" -m venv "$PARSPM_ENV"
fi
PATH=$PARSPM_ENV/bin:$PATH
export PATH

install_parspm() {
    extras=${mpi:-}$1
    extras=${extras%,}
    echo "installing parspm into $PARSPM_ENV" >&2
    python -m pip install --quiet --editable ".${extras:+[$extras]}"
}
