"""Each scheme is one module here with a `SCHEME`, and one line below."""

import importlib

from parspm.solver.methods import Scheme

_MODULES = (
    "euler",
    "exponential",
    "strang",
)
SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme for scheme in (importlib.import_module(f"{__name__}.{name}").SCHEME for name in _MODULES)
}
