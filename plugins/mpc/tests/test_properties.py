"""What must hold on any plant, tried on seeded random ones of every kind."""

import numpy as np
import pytest

import hierarchy_core as hc
from hierarchy_mpc import MPC, PI

KINDS = ["stable", "integrating", "unstable", "wide", "tall", "delayed", "one state"]
DRIFTING = {("y0", "integrating"), ("y0", "unstable")}
SHAPES = {"wide": (2, 3), "tall": (3, 2), "one state": (1, 1)}
cases = pytest.mark.parametrize(("kind", "seed"), [(k, seed) for k in KINDS for seed in range(3)])


def random_plant(kind, seed):
    """Return transfer functions by (output, input), weakly coupled so that PI can cope too."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    outputs, inputs = SHAPES.get(kind, (2, 2))
    entries = {}
    for row, column in np.ndindex(outputs, inputs):
        gain = random.uniform(0.8, 1.5) if row == column else random.uniform(-0.3, 0.3)
        lags = np.array([random.uniform(3, 8), 1])
        if row == 0 and kind == "integrating":
            lags = np.array([random.uniform(2, 8), 8, 0])
        elif row == 0 and kind == "unstable":
            lags = np.array([8, -1])
        elif kind != "one state":
            lags = np.polymul(lags, [random.uniform(0.2, 2), 1])
        delay = random.uniform(0, 4) if kind == "delayed" else 0
        entries[f"y{row}", f"u{column}"] = (gain, lags, delay)
    return entries


def run(kind, seed, method, steps, *, units=False, reverse=False, noise=0.0, reach=0.3):
    """Run one problem, perhaps in other units or another order, and return it in the first."""
    entries = random_plant(kind, seed)
    outputs, inputs = (list(dict.fromkeys(names)) for names in zip(*entries, strict=True))
    random = np.random.default_rng(seed)
    size = {name: 10 ** random.uniform(-5, 5) if units else 1 for name in outputs + inputs}
    zero = {name: random.uniform(-50, 300) * size[name] if units else 0 for name in size}
    clock = 3600 if units else 1
    # An unmeasured load enters with the first input.
    entries |= {(output, "load"): entries[output, "u0"] for output in outputs}
    model = hc.Model.from_transfer_functions(
        {
            (output, source): (
                gain * size[output] / size.get(source, 1),
                lags * float(clock) ** np.arange(len(lags))[::-1],
                delay * clock,
            )
            for (output, source), (gain, lags, delay) in list(entries.items())[:: 1 - 2 * reverse]
        },
        disturbances=["load"],
        signals=zero,
        bounds={name: (zero[name] - size[name], zero[name] + size[name]) for name in inputs},
    )
    controlled = outputs[: len(inputs)]
    if method == "mpc":
        controller = MPC(
            horizon=25,
            moves=6,
            output_weights={name: size[name] ** -2 for name in controlled},
            move_weights={name: 0.5 * size[name] ** -2 for name in inputs},
            move_limits={name: 0.25 * size[name] for name in inputs},
        )
    else:
        controller = [
            PI(
                gain=(2.5 if (output, kind) in DRIFTING else 0.8) * size[moved] / size[output],
                integral_time=(20 if (output, kind) in DRIFTING else 8) * clock,
                output=output,
                input=moved,
                move_limit=0.25 * size[moved],
            )
            for output, moved in zip(controlled, inputs, strict=False)
        ][:: 1 - 2 * reverse]
    plant = hc.SimulatedPlant(
        model,
        disturbances={"load": hc.Schedule({0: 0, 10 * clock: 0.1})},
        noise={name: noise * size[name] for name in outputs},
    )
    setpoints = {name: zero[name] + reach * size[name] for name in controlled}
    stack = hc.Stack(plant, dt=clock, controller=controller, setpoints=setpoints, strict=True)
    frame = stack.run(steps).frame
    moves, controlled = (
        np.array([(frame[name] - zero[name]) / size[name] for name in names])
        for names in (inputs, controlled)
    )
    return moves, controlled


@cases
@pytest.mark.parametrize("method", ["mpc", "pi"])
class TestOnRandomPlants:
    def test_moves_keep_their_limits_under_noise_and_set_points_out_of_reach(
        self, kind, seed, method
    ):
        moves, _ = run(kind, seed, method, 40, noise=0.1, reach=5)
        assert np.abs(moves).max() == pytest.approx(1, abs=1e-12)
        assert np.abs(np.diff(moves, prepend=0)).max() == pytest.approx(0.25, abs=1e-12)

    def test_units_and_order_change_nothing(self, kind, seed, method):
        moves, _ = run(kind, seed, method, 40)
        assert run(kind, seed, method, 40, reverse=True)[0] == pytest.approx(moves, abs=1e-7)
        assert run(kind, seed, method, 40, units=True)[0] == pytest.approx(moves, abs=1e-6)

    def test_offsets_vanish_under_an_unmeasured_load(self, kind, seed, method):
        _, outputs = run(kind, seed, method, 400)
        assert outputs[:, -1] == pytest.approx(0.3, abs=1e-5)
