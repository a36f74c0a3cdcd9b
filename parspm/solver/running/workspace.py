"""A workspace owns the memory that compiled code works in. `codegen.work` gives its layout."""

import contextlib
import math
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.codegen import team
from parspm.codegen import work as w
from parspm.codegen.program import Group
from parspm.errors import SizeError
from parspm.solver.kernels import stepping
from parspm.solver.running.compiled import Compiled

_SMALLEST_CAPACITY = 2048  # kernels use the spare rows for tables of fixed size, such as Chebyshev samples
_LARGEST_REUSED = 8 * _SMALLEST_CAPACITY  # a larger workspace is freed after its task, and not kept for the next
# Kernels may write a chunk past the last particle. A row is whole pages and an odd number of cache lines, which keeps
# the rows from competing for the same places in the cache.
_PADDING, _CAPACITY_UNIT = 72, 512


def aligned(length: int) -> Floats:
    """Return an uninitialised array that starts on a cache line, which has 64 bytes, or 8 reals."""
    raw = np.empty(length + 8)
    first = -raw.ctypes.data % 64 // 8
    return raw[first : first + length]


class Workspace:
    """This holds the arrays behind `work`. Each address that is stored there belongs to an array in `_held`."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self.program = compiled, compiled.program
        self.work = np.zeros(w.COUNTS + len(self.program.registers), np.int64)
        self.values = np.zeros(len(self.program.slots))
        self.rows: Floats = np.empty((len(self.program.rows), 0))
        self.capacity = 0
        self._address = self.work.ctypes.data
        self._held: dict[int, Any] = {}
        self._board = aligned(team.BOARD_LENGTH).view(np.int64)
        self._board[:] = 0
        fixed = {w.VALUES: self.values, w.TABLES: compiled.tables, w.ROUTINES: compiled.routines, w.TEAM: self._board}
        for register, array in fixed.items():
            self.point(register, array)
        self.raised = np.zeros(1 + max((len(rate.arguments) for rate in compiled.python_rates), default=0))
        self.point(w.RAISED, self.raised)
        self.point(w.SCRATCH, np.empty(w.SCRATCH_LENGTH))
        self.work[w.SPECIES] = len(self.program.populations)
        self.reserve(_SMALLEST_CAPACITY)

    @property
    def is_small(self) -> bool:
        return self.capacity <= _LARGEST_REUSED

    def point(self, register: int, array: Any) -> None:
        """Put an array's address in a register; None clears it."""
        if array is None:
            self._held.pop(register, None)
            self.work[register] = 0
        elif self._held.get(register) is not array or not self.work.item(register):
            self._held[register] = array
            self.work[register] = array.ctypes.data

    def set(self, values: Mapping[str, float]) -> None:
        """Set the slots of those symbols that the program uses."""
        slots = self.program.slots
        for name, value in values.items():
            if name in slots:
                self.values[slots[name]] = value

    def row(self, name: str, count: int) -> Floats:
        return self.rows[self.program.rows[name], :count]

    def particles(self, group: Group) -> tuple[Floats, ...]:
        """Return views of a group's states, and then of its masses."""
        count, first = self.work.item(group.count), self.program.rows[group.x.value]
        if len(group.states) == 1:
            return self.rows[first, :count], self.row(group.m.value, count)
        return *self.rows[first : first + len(group.states), :count], self.row(group.m.value, count)

    def put(self, group: Group, *columns: Floats) -> None:
        self.work[group.count] = len(columns[-1])
        for row, column in zip(self.particles(group), columns, strict=True):
            row[:] = column

    def reserve(self, capacity: int, most_bytes: float = math.inf) -> None:
        """Make each row hold `capacity` particles, keeping those that it has."""
        if capacity <= self.capacity:
            return
        size = 8 * len(self.rows) * capacity
        if size > most_bytes:
            raise SizeError(
                f"the particles need {size / 2**20:,.0f} MB, past limits.memory = {most_bytes / 2**20:g} MB. "
                "Raise the limit, or use fewer particles."
            )
        kept = [(group, self.particles(group)) for group in self.program.populations]
        self.capacity = -(-capacity // _CAPACITY_UNIT) * _CAPACITY_UNIT
        stride = self.work[w.STRIDE] = self.capacity + _PADDING
        self.rows = aligned(len(self.rows) * stride).reshape(-1, stride)
        self.point(w.ROWS, self.rows)
        self.point(w.SUMS, np.empty((stride // team.BLOCK + 1) * self.compiled.widest_sums))
        for group, particles in kept:
            self.put(group, *particles)

    def advance(self, stop: int) -> int:
        """Run the time loop until `stop` steps are done or Python must act, and return its code from `codegen.work`."""
        self.raised[0] = 0
        outcome: int = stepping.advance.c_function(self._address, stop)
        return outcome

    @contextlib.contextmanager
    def helped_by(self, helpers: int) -> Iterator[None]:
        """Have that many more threads share the loops run inside the block."""
        shares = range(1, min(helpers + 1, team.MOST_THREADS))
        threads = [threading.Thread(target=team.assist.c_function, args=(self._address, share)) for share in shares]
        self._board[team.SIZE], self._board[team.DISMISSED] = len(threads) + 1, False
        try:
            for thread in threads:
                thread.start()
            yield
        finally:
            self._board[team.SIZE], self._board[team.DISMISSED] = 1, True
            for thread in threads:
                if thread.is_alive():
                    thread.join()
