"""Offer the Python interface as commands. Heavy imports wait until a command needs them."""

import atexit
import gc
import io
import os
import sys
import time
import warnings
from collections.abc import Sequence

from parspm.cli.arguments import parse_arguments
from parspm.engine.launchers import launched
from parspm.errors import ParspmError

_GC_THRESHOLDS = 100_000, 20, 100  # far above Python's own, so that start-up sees few collections
_SECONDS_FOR_RANK_0 = 3  # it must print an error before another rank exits, and the launcher ends them all


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 if all is done, 1 if some tasks failed, 2 for bad input, and 75 if it can be resumed."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if argv is None:
        # Importing and compiling leave many long-lived objects. Scanning them, at exit too, slows short commands.
        gc.set_threshold(*_GC_THRESHOLDS)
        atexit.register(gc.freeze)
        if isinstance(sys.stdout, io.TextIOWrapper):  # a column may be named in letters that the locale lacks
            sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"parspm: warning: {message}\n"
    try:
        arguments = parse_arguments(sys.argv[1:] if argv is None else list(argv))
        code: int = arguments.command(arguments)
        sys.stdout.flush()
        return code
    except ParspmError as error:
        # Every rank has the same error, so only the first prints it.
        launch, has_mpi = launched(), "parspm.engine.backends.ranks" in sys.modules
        # Without MPI or a total from the launcher, rank 0 may think itself alone and see no error. So the others print.
        if launch.rank == 0 or not (launch.is_exact or has_mpi):
            print(f"parspm: {error}", file=sys.stderr, flush=True)
        elif not has_mpi:
            time.sleep(_SECONDS_FOR_RANK_0)
        return error.exit_code
    except BrokenPipeError:  # as in `parspm show FILE | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130  # as a shell reports SIGINT
