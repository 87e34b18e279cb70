import numpy as np
import pytest

import hierarchy_core as hc
from hierarchy_core import testing
from hierarchy_plants.tanks import column_tank, reactor_tank, tank


@pytest.mark.parametrize("make", [tank, reactor_tank, column_tank])
def test_conforms(make):
    testing.check_plant(make(), dt=0.01)


def test_the_tank_integrates():
    plant = tank()
    plant.start(2)
    assert plant.step({"u": 2.5}).values["x"] == pytest.approx(5)


def test_a_batch_decays_and_mixes_into_the_tank():
    plant = reactor_tank(rate_constant=2).replace(initial={"VR": 1, "NR": 0.8})
    plant.start(0.5)
    assert plant.step({"F1": 0, "F2": 0}).values["AR"] == pytest.approx(0.8 / np.e)
    drained = plant.step({"F1": 0, "F2": 1}).values
    passed = 0.8 / np.e * (1 - 1 / np.e) / 2
    assert (drained["VT"], drained["AT"]) == pytest.approx((0.6, (0.005 + passed) / 0.6))


def test_continuous_operation_settles_where_a_stirred_tank_does():
    plant = reactor_tank().replace(initial={"VR": 0.5})
    plant.start(3)
    assert plant.step({"F1": 1, "F2": 1}).values["AR"] == pytest.approx(1 / (1 + 10 * 0.5))


def test_the_column_starts_at_its_cheapest_steady_state():
    plant = column_tank()
    first = plant.start(2).truth
    # From a separate calculation on the same assumptions.
    expected = {"F": 1.06398, "V": 2.82077, "L": 2.25678, "x5": 0.44271, "x10": 0.76597}
    assert {name: first[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    last = plant.step({name: first[name] for name in "FVL"}).truth
    assert (last["MT"], last["xT"], last["x10"]) == pytest.approx((1.1, 0.2, first["x10"]))


def test_the_column_conserves_the_light_component():
    model = column_tank().model
    values = np.random.default_rng(0).uniform(0.1, 0.9, len(model.variables))
    v = dict(zip(model.variables, values, strict=True))
    rates = dict(zip(model.states, model.evaluate(values)[0], strict=False))
    gained = v["M"] * sum(rates[f"x{i}"] for i in range(1, 11)) + rates["NT"]
    assert gained == pytest.approx(v["F"] * v["xF"] - (v["V"] - v["L"]) * v["x10"])


def test_a_column_that_cannot_make_the_product_is_refused():
    with pytest.raises(hc.SetupError, match=r"volatility=1\.05"):
        column_tank(volatility=1.05)
