"""The thesis's linear plants, against their step responses in closed form."""

import numpy as np
import pytest

import hierarchy_core as hc
from hierarchy_core import testing


def three_lags(times, lag):
    x = np.maximum(times, 0) / lag
    return 1 - np.exp(-x) * (1 + x + x**2 / 2)


def inverse(times):
    slow, fast = (-1.4 + np.array([1, -1]) * np.sqrt(1.4**2 - 4 * 0.16)) / 2
    terms = ((slow, fast), (fast, slow))
    return 1 + sum((0.16 - 1.2 * p) / (p * (p - q)) * np.exp(p * times) for p, q in terms)


@pytest.mark.parametrize(
    ("name", "options", "moved", "response"),
    [
        ("siso", {}, "u", lambda t: three_lags(t, 5)),
        ("siso", {"gain": 1.33}, "u", lambda t: 1.33 * three_lags(t, 5)),
        ("siso-delay", {}, "u", lambda t: three_lags(t - 4, 7)),
        ("siso-inverse", {}, "u", inverse),
        ("miso", {}, "u1", lambda t: 1 - (50 * np.exp(-t / 50) - 15 * np.exp(-t / 15)) / 35),
        ("miso", {}, "u2", lambda t: 1 - np.exp(-t / 20) * (1 + t / 20)),
    ],
)
def test_step_responses(name, options, moved, response):
    plant = hc.plant(name, **options)
    samples = [plant.start(1.5), *(plant.step({moved: 1}) for _ in range(40))]
    expected = response(1.5 * np.arange(41))
    assert [sample.values["y"] for sample in samples] == pytest.approx(expected, abs=1e-12)


def test_the_middle_of_the_band_earns_its_stated_share():
    plant = hc.plant("miso")
    economics, values = plant.economics.bind(plant.model), {"y": 1, "u1": 0.7, "u2": 0.3}
    profit, _ = economics.function([values[name] for name in economics.signals], [])
    assert float(profit) == pytest.approx(77.58 - 1.4 - 3, abs=0.005)


@pytest.mark.parametrize("name", ["siso", "siso-inverse", "siso-delay", "miso"])
def test_conforms(name):
    testing.check_plant(hc.plant(name))
