"""A generated routine computes a term again whenever a slot in it may have changed, and only then."""

import numpy as np

from parspm.codegen import work as w
from parspm.codegen.emit import Source
from parspm.codegen.program import Program, Routine
from parspm.model.expression import symbol

A, B = symbol("a"), symbol("b")
TERM = A * A + B


def results(write):
    """Run a routine from a = 2 and b = 1. Returns what it left in `sums`, and how often its text squares a number."""
    program = Program(["a", "b"], fast_paths=True)
    routine = program.routines["step"] = Routine(program)
    write(routine)
    (module,) = Source(program).modules
    work, values, sums = np.zeros(w.COUNTS, np.int64), np.zeros(len(program.slots)), np.zeros(3)
    values[[program.slots["a"], program.slots["b"]]] = 2, 1
    work[w.VALUES] = values.ctypes.data
    assert module.compiled()(work, 0, 0, sums) == w.DONE
    return sums.tolist(), module.text.count("(a * a")


def test_a_term_is_kept_until_one_of_its_slots_is_set():
    def write(routine):
        routine.code("sums[0] = {}", TERM)
        routine.code("sums[1] = {}", 2 * TERM)
        routine.assign({"b": TERM})
        routine.code("sums[2] = {}", TERM)

    assert results(write) == ([5, 10, 9], 2)


def test_a_line_of_code_may_set_a_slot():
    def write(routine):
        routine.code("sums[0] = {}", TERM)
        routine.code("{} = 3", A)
        routine.code("sums[1] = {}", TERM)

    assert results(write)[0] == [5, 10, 0]


def test_a_term_of_a_block_is_not_used_after_it():
    def write(routine):
        with routine.block("if {} > 5", A):
            routine.code("sums[0] = {}", TERM)
        with routine.block("else"):
            routine.code("sums[1] = {}", TERM)
            routine.assign({"a": TERM})
        routine.code("sums[2] = {}", TERM)

    assert results(write)[0] == [0, 5, 26]


def test_a_loop_sees_what_its_last_turn_set():
    def write(routine):
        routine.code("sums[0] = {}", TERM)
        with routine.block("for point in range(2)"):
            routine.code("sums[1] += {}", TERM)
            routine.assign({"a": TERM})
        routine.code("sums[2] = {}", TERM)

    assert results(write)[0] == [5, 31, 677]
