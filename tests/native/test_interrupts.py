import math
import random
import signal

import pytest
from numba.core import event

import parspm


class CtrlCInsideLlvm(event.Listener):
    """Send SIGINT at one of the calls into LLVM."""

    def __init__(self, calls):
        self.calls, self.has_waited = calls, False

    def on_start(self, _):
        self.calls -= 1
        if self.calls == 0:
            signal.raise_signal(signal.SIGINT)
            self.has_waited = True

    def on_end(self, _):
        pass


@pytest.mark.parametrize("calls", [1, 100, 400])
def test_ctrl_c_is_not_raised_inside_llvm_and_the_next_solve_is_right(calls):
    def model(rate):
        return parspm.Model(domain=[0, 1], mortality=f"{rate}*(1 + 0*x)", initial="1")

    parspm.solve(model(1), t_end=1, dt=0.1)
    rate, listener = random.SystemRandom().random(), CtrlCInsideLlvm(calls)
    with pytest.raises(KeyboardInterrupt), event.install_listener("numba:llvm_lock", listener):
        parspm.solve(model(rate), t_end=1, dt=0.1)
    assert listener.has_waited
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert parspm.solve(model(rate), t_end=1, dt=0.1)["mass"] == pytest.approx(math.exp(-rate))
