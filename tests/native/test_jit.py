import sys

import numba
import numpy as np
import pytest
from support import execute

from parspm.native.intrinsics import offset
from parspm.native.jit import array_kernel, inline, kernel
from parspm.native.signatures import OutVector, RealPointer, Vector


@kernel
def _extreme(x: RealPointer, count: int, is_largest: bool) -> tuple[int, float]:
    best = 0
    for i in range(count):
        if (x[i] > x[best]) == is_largest and x[i] != x[best]:
            best = i
    return best, x[best]


@kernel
def _is_even(number: int) -> bool:
    return number % 2 == 0


@inline
def _through_a_helper(number: int) -> bool:
    return _is_even(number)


@kernel
def chosen(x: RealPointer, count: int, out: RealPointer) -> None:
    out[0], out[1] = _extreme(x, count, _through_a_helper(count))


def test_kernels_pass_truth_values_and_tuples_by_symbol():
    x, out = np.array([3.0, 1.0, 7.0, 5.0]), np.zeros(2)
    chosen(x, 4, out)
    assert out.tolist() == [2, 7]
    chosen(x, 3, out)
    assert out.tolist() == [1, 1]


def test_an_array_that_a_pointer_would_misread_is_refused():
    with pytest.raises(TypeError, match="array of float64"):
        chosen(np.arange(4), 4, np.zeros(2))
    with pytest.raises(ValueError, match="contiguous"):
        chosen(np.arange(8.0)[::2], 4, np.zeros(2))


@kernel
def truncating(x: float) -> bool:
    return _is_even(x)


def test_a_real_is_not_passed_as_an_integer():
    with pytest.raises(numba.TypingError, match="_is_even"):
        truncating(2.5)


@kernel
def doubled_second(x):
    return 2 * offset(x, 1)[0]


def test_a_kernel_without_annotations_takes_the_types_of_each_call():
    assert [repr(doubled_second(np.array(x))) for x in ([0, 1], [0, 1.5])] == ["2", "3.0"]


@array_kernel
def shifted(x: Vector, by: int, out: OutVector) -> None:
    for i in range(len(out)):
        out[i] = x[i + by]


def test_an_array_kernel_reads_views_and_read_only_arrays():
    x, out = np.arange(8.0), np.zeros(3)
    x.flags.writeable = False
    shifted(x[::2], 1, out)
    assert out.tolist() == [2, 4, 6]


def test_array_kernels_obey_numbas_switches_whatever_is_cached():
    shifted(np.ones(2), 0, np.zeros(2))
    code = (
        f"import sys, numpy; sys.path.append({__file__.rpartition('/')[0]!r}); from test_jit import shifted\n"
        "try: shifted(numpy.ones(2), 1, numpy.zeros(2))\n"
        "except IndexError: print('out of bounds')"
    )
    for switch in ("NUMBA_BOUNDSCHECK", "NUMBA_DISABLE_JIT"):
        env = {switch: "1", "PYTHONPATH": ":".join(sys.path)}
        assert execute([sys.executable, "-c", code], env=env).stdout == "out of bounds\n"
