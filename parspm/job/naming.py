"""Give jobs and tasks lasting keys, which are hashes of what the user wrote, in a plain and versioned form.

Nothing that is computed enters a key: no evaluated constant, no class name, and no column of the results. So a key is
the same on every processor and after any change to the code. If the form itself has to change, raise NAMING;
`store.renaming` then gives stored tasks their new keys.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

NAMING = 2  # the version of that form
KEY = np.dtype("S16")  # 15 bytes of hash, and one that is never zero


def _as_bytes(form: Mapping[str, Any]) -> bytes:
    return json.dumps(form, sort_keys=True, separators=(",", ":")).encode()


def digest_of_form(form: Mapping[str, Any]) -> str:
    """Return the SHA-256 of `form`, which holds only text, numbers, and lists and tables of those."""
    return hashlib.sha256(_as_bytes(form)).hexdigest()


class TaskNamer:
    """Computes the keys of tasks that share `identity` (the job's hash) and settings, and differ in parameters."""

    def __init__(self, identity: str, settings: Mapping[str, Any]) -> None:
        self._hash = hashlib.blake2b(_as_bytes({"job": identity, **settings}), digest_size=KEY.itemsize - 1)
        self.digest = self._hash.hexdigest()

    def key(self, parameters: Any) -> bytes:
        """Return a task's key. `parameters` is a buffer of little-endian doubles, in the order of their names."""
        digest = self._hash.copy()
        digest.update(parameters)
        return digest.digest() + b"\x01"  # NumPy would strip a final zero
