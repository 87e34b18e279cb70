"""A long run in which every layer and every sensor fails at random."""

import dataclasses
import logging
import math

import numpy as np
import pytest

import hierarchy_core as hc

STEPS, FAULTY_STEPS, MOVE_LIMIT = 6000, 5700, 0.2
MODEL = hc.Model.from_transfer_functions(
    {("y1", "u1"): ([1], [8, 1], 1), ("y1", "u2"): ([0.3], [4, 1]), ("y2", "u2"): ([1], [6, 1])},
    bounds={"u1": (0, 2), "u2": (-1, 1)},
)


class Dice:
    """Decides when a layer fails, and remembers each time."""

    def __init__(self, seed):
        self.random = {name: np.random.default_rng([seed, len(name)]) for name in LAYERS}
        self.faults = set()

    def __deepcopy__(self, memo):
        return self

    def roll(self, layer, time, faults, answer):
        random = self.random[layer]
        if not 0 < time < FAULTY_STEPS or random.random() > 0.08:
            return answer
        self.faults.add((time, layer))
        return faults[random.integers(len(faults))](answer)


LAYERS = ("plant", "estimator", "controller", "optimizer")


def spoilt(**changes):
    return lambda message: dataclasses.replace(message, **changes)


def with_value(name, value):
    return lambda message: dataclasses.replace(message, values={**message.values, name: value})


ANY_LAYER = [
    lambda message: 1 / 0,
    lambda message: None,
    lambda message: {"u1": 1.0},
    spoilt(status=hc.Status.FAILED),
    spoilt(status=hc.Status.INFEASIBLE),
    spoilt(status="solved"),
    spoilt(objective="large"),
    spoilt(notes=None),
]


class Sensors(hc.SimulatedPlant):
    def step(self, inputs):
        self.received.append(dict(inputs))
        measurement = super().step(inputs)
        bad = (math.nan, math.inf, 3.4e38, None, "Bad Input")
        faults = [with_value(name, value) for name in ("y1", "y2", "u1") for value in bad]
        faults += [spoilt(values={}), spoilt(values={}, hold=True, notes=("lost",))]
        return self.dice.roll("plant", measurement.time, faults, measurement)


class Faulty:
    def __init__(self, dice):
        self.dice = dice

    def start(self, context):
        pass


class Estimator(Faulty):
    def step(self, measurement):
        outputs = {name: value for name, value in measurement.values.items() if name[0] == "y"}
        faults = [*ANY_LAYER, with_value("y1", math.nan), spoilt(states={"x": math.inf})]
        return self.dice.roll("estimator", measurement.time, faults, hc.Estimate(outputs))


class Optimizer(Faulty):
    every = 3

    def step(self, estimate, plan):
        target = 1 + 0.5 * math.sin(min(estimate.time, FAULTY_STEPS) / 30)
        bad = ({"y1": math.nan}, {"y1": []}, {"y1": [[1, 2]]}, {"y1": "high"}, {"y3": 1.0})
        faults = [*ANY_LAYER, *(spoilt(references=each) for each in bad)]
        return self.dice.roll("optimizer", estimate.time, faults, hc.Plan({"y1": target}))


def controller(dice):
    from hierarchy_mpc import MPC

    class Controller(MPC):
        def step(self, estimate, plan):
            bad = (math.nan, -math.inf, 1e9, -7.0, None)
            faults = [*ANY_LAYER, *(with_value("u1", each) for each in bad), with_value("y1", 0.0)]
            move = super().step(estimate, plan)
            # A move that would be thrown away unread is no test.
            blind = len(estimate.missing) == 2
            return move if blind else dice.roll("controller", estimate.time, faults, move)

    limits = dict.fromkeys(MODEL.inputs, MOVE_LIMIT)
    weights = {"output_weights": {"y1": 1, "y2": 1}, "move_weights": {"u1": 0.1, "u2": 0.1}}
    return Controller(horizon=15, moves=3, move_limits=limits, **weights)


@pytest.mark.parametrize(("seed", "seconds"), [(0, None), (1, 600)], ids=["simulated", "live"])
def test_no_move_is_unsafe_and_every_fault_is_recorded(seed, seconds, caplog):
    caplog.set_level(logging.ERROR, "hierarchy")
    plant, dice = Sensors(MODEL), Dice(seed)
    plant.dice, plant.received, plant.seconds_per_unit = dice, [], seconds
    layers = {"estimator": Estimator(dice), "optimizer": Optimizer(dice)}
    result = hc.Stack(
        plant, dt=1, controller=controller(dice), setpoints={"y2": 0.4}, **layers
    ).run(STEPS)

    moves = np.array([[0, 0], *([each["u1"], each["u2"]] for each in plant.received)])
    assert len(moves) == STEPS + 1
    assert np.all((moves >= [0, -1]) & (moves <= [2, 1]))
    assert np.abs(np.diff(moves, axis=0)).max() <= MOVE_LIMIT + 1e-12
    assert all(sum(layer == each for _, each in dice.faults) > 100 for layer in LAYERS)
    assert set(zip(result.events.time, result.events.layer, strict=True)) == dice.faults
    # Once the faults stop, nothing of them lingers.
    last = result.frame.iloc[-1]
    assert (last.y1, last.y2) == pytest.approx((last["y1.ref"], 0.4), abs=1e-6)
