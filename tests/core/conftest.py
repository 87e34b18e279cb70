"""Small models whose behaviour is known in closed form."""

import numpy as np
import pytest

import hierarchy_core as hc


@pytest.fixture(scope="session")
def tank():
    """Return a draining tank, which rests at level = (feed + leak)^2 / valve^2."""
    return hc.Model(
        lambda v: {
            "level": (v.feed + v.leak - v.valve * np.sqrt(v.level)) / 2,
            "flow": v.valve * np.sqrt(v.level),
        },
        states={"level": hc.Signal(4, unit="m")},
        inputs={"feed": hc.Signal(2, bounds=(0, 5))},
        disturbances=["leak"],
        parameters={"valve": 1},
        outputs=["level", "flow"],
    )


@pytest.fixture(scope="session")
def implicit_tank():
    """Return the same tank as a DAE."""
    return hc.Model(
        lambda v: {
            "level": (v.feed + v.leak - v.flow) / 2,
            "flow": v.flow**2 - v.valve**2 * v.level,
        },
        states={"level": 4},
        algebraics={"flow": 1.5},
        inputs={"feed": hc.Signal(2, bounds=(0, 5))},
        disturbances=["leak"],
        parameters={"valve": 1},
        outputs=["level", "flow"],
    )


@pytest.fixture(scope="session", params=["tank", "implicit_tank"])
def either_tank(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def lag():
    """Return y = 2 u / (5 s + 1)."""
    return hc.Model.from_transfer_functions({("y", "u"): (2, [5, 1])}, bounds={"u": (-1, 1)})


@pytest.fixture(scope="session")
def respond():
    """Return a function that gives one output of a plant from time 0 on, under some inputs."""

    def respond(model, dt, inputs, output="y", **scenario):
        plant = hc.SimulatedPlant(model, **scenario)
        samples = [plant.start(dt), *map(plant.step, inputs)]
        return np.array([sample.values[output] for sample in samples])

    return respond
