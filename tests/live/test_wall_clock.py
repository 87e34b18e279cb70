"""The loop on a plant that says it follows the wall clock. None of these plants sleeps."""

import dataclasses
import functools
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import hierarchy_core as hc
from hierarchy_core.running.stepping import guards, planning

MODEL = hc.Model.from_transfer_functions({("y", "u"): ([1], [20, 9, 1])}, bounds={"u": (0, 2)})
MPC = hc.controller("mpc", horizon=15, moves=3, output_weights={"y": 1}, move_weights={"u": 2})


class Live(hc.SimulatedPlant):
    """Calls ``cues[k]`` before sample k, and never shows the samples in ``skipped``."""

    def __init__(self, seconds, *, cues=None, skipped=(), away=()):
        super().__init__(MODEL)
        self.seconds_per_unit, self.cues = seconds, cues or {}
        self.skipped, self.away = skipped, away

    def step(self, inputs):
        measurement = super().step(inputs)
        self.cues.get(measurement.time, lambda: None)()
        if measurement.time in self.away:
            return dataclasses.replace(measurement, values={}, hold=True)
        return self.step(inputs) if measurement.time in self.skipped else measurement


class Shared:
    """What a test and the stack's copy of its optimizer both see."""

    def __init__(self, *, hang_at=None):
        self.hang_at, self.calls = hang_at, []
        self.hanging, self.release = threading.Event(), threading.Event()

    def __deepcopy__(self, memo):
        return self

    def let_go(self):
        self.release.set()
        settle()


def settle():
    for thread in threading.enumerate():
        if thread.name == "optimizer" and thread is not threading.current_thread():
            thread.join()


class Spy(hc.Optimizer):
    name, every = "spy", 4

    def __init__(self, shared):
        self.shared = shared

    def start(self, context):
        self.below = context.controllers["mpc"]

    def observe(self, estimate):
        self.shared.calls.append(("observe", estimate.time, list(self.below.memory["state"])))

    def step(self, estimate, plan):
        self.shared.calls.append(("step", estimate.time))
        if estimate.time == self.shared.hang_at:
            self.shared.hanging.set()
            self.shared.release.wait()
        return hc.Plan({"y": 1 + (estimate.time + np.arange(20)) / 100})


@pytest.fixture
def slow_run(monkeypatch):
    """Return ``hang`` on a stopwatch that moves only by the one second that the hang takes."""
    seconds = [0.0]
    for module in (guards, planning):
        monkeypatch.setattr(module, "perf_counter", lambda: seconds[-1])
    return functools.partial(hang, lambda: seconds.append(1.0))


def hang(pass_time, release_at, steps=16, **options):
    """Hang the optimizer at time 4, and give it all the time it needs otherwise."""
    shared = Shared(hang_at=4)
    cues = dict.fromkeys([*range(5), *range(release_at + 1, steps)], settle)
    cues |= {5: lambda: shared.hanging.wait() and pass_time()}
    plant = Live(0.01, cues=cues | {release_at: shared.let_go})
    stack = hc.Stack(plant, dt=1, controller=MPC, optimizer=Spy(shared), **options)
    try:
        return stack.run(steps), shared
    finally:
        shared.let_go()


def test_a_quick_optimizer_gives_the_simulated_run():
    spies = Shared(), Shared()
    simulated, live = (
        hc.Stack(plant, dt=1, controller=MPC, optimizer=Spy(shared)).run(20)
        for plant, shared in zip((MODEL, Live(600)), spies, strict=True)
    )
    pd.testing.assert_frame_equal(live.frame, simulated.frame, check_exact=True)
    assert spies[0].calls == spies[1].calls
    assert list(live.solves.layer) == list(simulated.solves.layer)


def test_a_slow_plan_applies_when_ready_from_where_it_has_got_to(slow_run):
    result, shared = slow_run(release_at=10)
    assert [plan.time for plan in result.plans][:3] == [0, 4, 11]
    # Every plan is the same ramp in time, so a misaligned one would show.
    assert list(result.frame["y.ref"].loc[1:]) == pytest.approx(1 + np.arange(1, 17) / 100)
    assert list(result.solves.query("layer == 'controller'").time) == list(range(16))
    assert [call[1] for call in shared.calls if call[0] == "observe"] == list(range(16))
    assert list(result.events.time) == [8]


def test_a_hung_optimizer_is_late_once_and_is_not_started_again(slow_run):
    result, shared = slow_run(release_at=99, deadline=0.5)
    assert len(result.earnings) == 16
    assert [call[1] for call in shared.calls if call[0] == "step"] == [0, 4]
    assert list(result.solves.query("layer == 'optimizer'").status) == ["solved", "late"]


def test_a_late_plan_is_dropped_and_the_next_is_used(slow_run):
    result, _ = slow_run(release_at=7, deadline=0.5)
    assert [plan.time for plan in result.plans] == [0, 8, 12]
    assert result.summary()["failures"] == 1


def test_a_strict_stack_raises_a_fault_from_the_optimizers_thread():
    class Broken(Spy):
        def step(self, estimate, plan):
            return 1 / 0

    stack = hc.Stack(Live(600), dt=1, controller=MPC, optimizer=Broken(Shared()))
    assert stack.run(5).summary()["failures"] == 2
    with pytest.raises(hc.SolveError, match="ZeroDivisionError"):
        stack.run(5, strict=True)


STUCK = """
import threading, time, casadi as ca, hierarchy_core as hc
from hierarchy_core.toolkit import NLP

class Stuck(hc.Optimizer):
    def start(self, context):
        x = ca.SX.sym("x", 200)
        cost = ca.sumsqr(10 * (x[1:] - x[:-1] ** 2)) + ca.sumsqr(1 - x)
        self.problem = NLP(x, cost, ca.SX(0, 1), ca.SX(0, 1))

    def step(self, estimate, plan):
        solving.set()
        while True:
            self.problem.solve([-1.2] * 200)

solving, plant = threading.Event(), hc.plant("siso")
plant.seconds_per_unit, step = 0.5, plant.step
plant.step = lambda inputs: solving.wait() and (time.sleep(0.001) or step(inputs))
pi = hc.controller("pi", gain=1, integral_time=9)
result = hc.Stack(plant, dt=1, controller=pi, optimizer=Stuck(), deadline=0.01).run(200)
print(len(result.earnings), result.summary()["failures"])
"""


def test_a_solver_that_never_ends_stops_neither_the_run_nor_the_process():
    ended = subprocess.run(
        [sys.executable, "-c", STUCK], capture_output=True, text=True, timeout=300
    )
    assert (ended.returncode, ended.stdout.split()) == (0, ["200", "1"])


@pytest.mark.parametrize("gap", ["away", "skipped"])
def test_after_a_gap_it_goes_on_as_if_it_had_only_been_out_of_service(gap):
    stack = hc.Stack(Live(600, **{gap: range(3, 9)}), dt=1, controller=MPC, setpoints={"y": 1})
    result = stack.run(20)
    frozen = stack.replace(plant=MODEL, in_service={"mpc": hc.Schedule({0: 1, 3: 0, 9: 1})}).run(30)
    assert 9 in result.frame.index
    assert list(result.frame.u[:-1]) == pytest.approx(list(frozen.frame.u[result.frame.index[:-1]]))


def test_after_a_gap_too_long_to_replay_it_starts_afresh_where_the_plant_is():
    stack = hc.Stack(Live(600), dt=1, controller=MPC, setpoints={"y": 1})
    rested = MODEL.steady_state({"u": 0.5})

    class Jump(Live):
        def step(self, inputs):
            return hc.Measurement(1e6, {"u": 0.5, "y": rested["y"]})

    result = stack.replace(plant=Jump(600)).run(2)
    fresh = stack.replace(plant=hc.SimulatedPlant(MODEL, initial={"u": 0.5})).run(1)
    assert result.frame.u[1e6] == pytest.approx(fresh.frame.u[0])


def test_without_readings_the_inputs_hold_and_the_optimizer_waits():
    shared = Shared()
    stack = hc.Stack(MODEL, dt=1, controller=MPC, optimizer=Spy(shared))
    assert stack.step({"u": 0.5}) == {"u": 0.5}
    # The layers start from the first real reading, not from the nominal value.
    fresh = stack.replace(optimizer=Spy(Shared()))
    assert stack.step({"y": 0.5}) == fresh.step({"u": 0.5, "y": 0.5}, time=1)
    moves = [stack.step(readings)["u"] for readings in ({"y": 0.6}, {}, {"y": np.nan}, {"y": 0.7})]
    assert moves[0] == moves[1] == moves[2] != moves[3]
    assert [call[1] for call in shared.calls if call[0] == "step"] == [1, 5]
