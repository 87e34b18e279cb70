"""A real Ctrl-C that arrives inside a solver, which would like to swallow it."""

import os
import signal
import sys
import threading
from contextlib import contextmanager, suppress

import casadi as ca
import numpy as np
import pytest

import hierarchy_core as hc
from hierarchy_core.running import progress
from hierarchy_core.toolkit import NLP

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX signals.")


@contextmanager
def ctrl_c_inside_casadi(armed):
    """Send SIGINT once ``armed`` is set and the main thread is seen in a CasADi call."""
    main, over = threading.main_thread().ident, threading.Event()

    def press():
        while not over.wait(0.002):
            if armed.is_set() and sys._current_frames()[main].f_code.co_name == "call":
                os.kill(os.getpid(), signal.SIGINT)
                return

    # A job started in the background inherits an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    thread = threading.Thread(target=press)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        signal.signal(signal.SIGINT, before)


def slow_solve():
    """Return a call that keeps IPOPT busy for seconds."""
    x, nothing = ca.SX.sym("x", 1000), ca.SX(0, 1)
    valley = 100 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(1 - x[:-1])
    problem = NLP(x, valley, nothing, nothing, options={"max_iter": 5000})
    return lambda: problem.solve(np.tile([-1.2, 1], 500))


class Arming(hc.Controller):
    """At time 3 it sets a flag, does some work, and moves u to 1."""

    def __init__(self, arm, work=lambda: None):
        self.arm, self.work = arm, work

    def start(self, context):
        pass

    def step(self, estimate, plan):
        if estimate.time == 3:
            self.arm()
            self.work()
        return hc.Move({"u": float(estimate.time >= 3)})


def assert_stops_at_three(model, *work):
    armed = threading.Event()
    stack = hc.Stack(model, dt=1, controller=Arming(lambda: armed.set(), *work))
    with ctrl_c_inside_casadi(armed):
        result = stack.run(6)
    assert (result.stopped, list(result.frame.index)) == ("interrupted", [0, 1, 2, 3])


def test_inside_ipopt_outside_a_run(capfd):
    armed, solve = threading.Event(), slow_solve()
    armed.set()
    with ctrl_c_inside_casadi(armed), pytest.raises(KeyboardInterrupt):
        solve()
    assert capfd.readouterr() == ("", "")


def test_inside_ipopt(lag):
    assert_stops_at_three(lag, slow_solve())


def test_inside_idas():
    ringing = hc.Model(
        lambda v: {"x": v.z, "y": 2000 * (v.u - v.x), "z": v.z - 2000 * v.y},
        states=["x", "y"],
        algebraics=["z"],
        inputs=["u"],
    )
    assert_stops_at_three(ringing)


@pytest.fixture
def swallowed():
    """Return a call that takes a Ctrl-C as CasADi can: it hides it, and then goes wrong."""

    def call():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        raise AttributeError("'NoneType' object has no attribute 'ravel'")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield call
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("strict", [False, True])
def test_what_a_swallowed_ctrl_c_breaks_is_no_fault_of_the_layer(lag, swallowed, strict):
    result = hc.Stack(lag, dt=1, controller=Arming(swallowed), strict=strict).run(6)
    assert list(result.events.message) == ["the run was interrupted"]
    assert result.summary()["failures"] == 0


def test_one_ctrl_c_ends_every_run_of_a_study(lag, swallowed):
    stack = hc.Stack(lag, dt=1, controller=Arming(swallowed))
    with progress.interruption():
        results = [stack.run(6), stack.run(2)]
    assert [len(each.earnings) for each in results if each.stopped == "interrupted"] == [3, 0]
    assert stack.run(2).stopped is None
