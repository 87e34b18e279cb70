import numpy as np
import pandas as pd
import pytest

import hierarchy_core as hc
from hierarchy_rto import detect_steady_state

TIME = np.arange(3000)
NOISE = np.random.default_rng(0).normal(size=(3000, 4))


def steady(values, **options):
    return detect_steady_state(pd.DataFrame(values), window=30, **options).all(axis=1).to_numpy()


@pytest.mark.parametrize("columns", [1, 4])
def test_false_alarms_come_at_about_the_significance(columns):
    assert 0.02 < 1 - steady(500 + NOISE[:, :columns])[29:].mean() < 0.07


@pytest.mark.parametrize("signal", [0.15 * TIME, 3 * np.sin(TIME / 3), 3 * (-1) ** TIME])
def test_drifts_and_swings_are_found_under_noise(signal):
    assert steady(signal[:400] + NOISE[:400, 0]).mean() < 0.01


def test_a_step_is_unsteady_until_it_has_left_the_window():
    found = steady(1e6 + 0.1 * (TIME[:100] >= 50))
    assert list(np.flatnonzero(found)) == [*range(29, 50), *range(79, 100)]


def test_a_smooth_tail_needs_a_tolerance():
    tail = {"y": np.exp(-TIME[:150] / 10)}
    assert not steady(tail).any()
    # The range over the window is exp(-t / 10) (exp(2.9) - 1), which is 0.001 at t = 97.5.
    assert steady(tail, tolerances={"y": 1e-3}).argmax() == 98


@pytest.mark.parametrize("window", [5, 10, 30])
def test_no_smooth_transient_passes_for_noise(window):
    tails = np.exp(-TIME[:window, None] / np.geomspace(0.1, 1000, 50))
    for tail in tails.T:
        assert not detect_steady_state(pd.DataFrame(tail), window=window).any().any()


def test_gaps_are_skipped_and_units_do_not_matter():
    values = NOISE[:300, :2] + 0.1 * np.maximum(TIME[:300, None] - 150, 0) * 5
    values[::3, 0] = np.nan
    found = steady(values)
    assert found[30:150].mean() > 0.8
    assert not found[170:].any()
    assert np.array_equal(found, steady(values * [1e-9, 1e9]))
    assert not steady(np.full(40, np.nan)).any()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"y": [1.0]}, {"window": 1}, "2 or more"),
        ({"y": [1.0]}, {"window": 5, "tolerances": {"z": 1}}, "unknown name 'z'"),
        ({"y": [1.0]}, {"window": 5, "significance": 5}, "between 0 and 1"),
        ({"y": ["Bad"]}, {"window": 5}, "'y' must hold only numbers"),
        ({"y": []}, {"window": 5}, "no rows"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(hc.SetupError, match=message):
        detect_steady_state(pd.DataFrame(data), **options)
