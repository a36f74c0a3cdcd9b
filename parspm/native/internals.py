"""All that parspm takes from numba outside its documented interface. `tests/native/test_internals.py` checks each."""

from typing import Any

from numba.core.ccallback import CFunc
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.experimental.jitclass.base import JitClassType
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.gufunc import GUFunc

#: What numba raises for a function that it cannot compile.
NOT_COMPILED = (NumbaError, UnsupportedBytecodeError)
#: What `vectorize`, `guvectorize`, `cfunc` and `jitclass` return.
OTHER_COMPILED_TYPES = (DUFunc, GUFunc, CFunc, JitClassType)


def declared_signatures(dispatcher: Any) -> list[Any]:
    """Return the signatures that a jitted function was held to by its decorator, if any."""
    return [] if dispatcher._can_compile else list(dispatcher.nopython_signatures)
