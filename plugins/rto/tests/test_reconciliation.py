"""The linear cases are the exchanger with a bypass of Narasimhan and Jordache."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import hierarchy_core as hc
from hierarchy_rto import reconcile

CLEAN = {"F1": 101.91, "F2": 64.45, "F3": 34.65, "F4": 64.20, "F5": 36.44, "F6": 98.88}
BIASED = CLEAN | {"F2": 68.45}
NOISE = dict.fromkeys(CLEAN, 1.0)


def exchanger(v):
    return [v.F1 - v.F2 - v.F3, v.F2 - v.F4, v.F3 - v.F5, v.F4 + v.F5 - v.F6]


def without(readings, *names):
    return readings | dict.fromkeys(names, np.nan)


@pytest.mark.parametrize(
    ("readings", "flows", "statistic", "freedom", "passed"),
    [
        (CLEAN, (100.22, 64.5, 35.72), 6.4075, 4, True),
        (BIASED, (100.8867, 65.8333, 35.0533), 16.6742, 4, False),
        (without(BIASED, "F2"), (100.2325, 64.525, 35.7075), 6.4038, 3, True),
        (without(CLEAN, "F3", "F4"), (100.494, 64.252, 36.242), 4.6885, 2, True),
        (without(CLEAN, "F3", "F4", "F5", "F6"), (101.91, 64.45, 37.46), 0, 0, True),
        (without(CLEAN, "F2", "F3", "F4", "F5"), (100.395, np.nan, np.nan), 4.5905, 1, False),
    ],
)
def test_the_exchanger(readings, flows, statistic, freedom, passed):
    found = reconcile(exchanger, readings, noise=NOISE, eliminate=False)
    for names in (["F1", "F2", "F3"], ["F6", "F4", "F5"]):
        assert list(found.values.iloc[0][names]) == pytest.approx(flows, abs=1e-4, nan_ok=True)
    tests = found.tests.iloc[0]
    assert tests.statistic == pytest.approx(statistic, abs=1e-4)
    assert (tests.freedom, tests.passed) == (freedom, passed)


def test_the_measurement_test():
    found = reconcile(exchanger, BIASED, noise=NOISE, eliminate=False)
    expected = [1.2533, 3.2047, 0.4940, 2.0004, 1.6983, 2.4577]
    assert list(found.statistics.iloc[0]) == pytest.approx(expected, abs=1e-4)
    assert list(found.deviations.iloc[0]) == pytest.approx([3**-0.5] * 6)
    tests = found.tests.iloc[0]
    assert (tests.limit, tests.measurement_limit) == pytest.approx((9.4877, 2.6310), abs=1e-4)


def test_serial_elimination_row_by_row():
    rows = {"clean": CLEAN, "one": BIASED, "two": BIASED | {"F2": 75, "F5": 27}}
    found = reconcile(exchanger, pd.DataFrame(rows).T, noise=NOISE)
    flagged = {label: list(row.dropna().index) for label, row in found.gross_errors.iterrows()}
    assert flagged == {"clean": [], "one": ["F2"], "two": ["F2", "F5"]}
    assert found.gross_errors.loc["one", "F2"] == pytest.approx(3.925)
    assert "F2 has a gross error" in found.tests.message["one"]


def test_classes_and_readings_that_cannot_be_told_apart():
    two = {"F1": 103.0, "F6": 98.0}
    options = {"noise": {"F1": 1, "F6": 1}, "unknown": ["F2", "F3", "F4", "F5"]}
    found = reconcile(exchanger, two, **options)
    assert list(found.classes.iloc[0]) == ["redundant"] * 2 + ["unobservable"] * 4
    assert found.gross_errors.isna().all().all()
    assert "one of F1, F6" in found.tests.message[0]
    found = reconcile(exchanger, {"F1": 100, "F2": 60}, noise={"F1": 1}, unknown=[*CLEAN][2:])
    assert list(found.classes.iloc[0]) == ["non-redundant", "exact"] + ["observable"] * 4


MIXER = {"a": 10.3, "b": 4.8, "c": 15.6, "xa": 0.21, "xb": 0.78, "xc": 0.39}
MIXER_NOISE = {"a": 0.3, "b": 0.2, "c": 0.4, "xa": 0.01, "xb": 0.02, "xc": 0.01}


def mixer(v):
    solute = v.a * v.xa + v.b * v.xb - v.c * v.xc
    # The last balance follows from the others.
    solvent = v.a * (1 - v.xa) + v.b * (1 - v.xb) - v.c * (1 - v.xc)
    return {"total": v.a + v.b - v.c, "solute": solute, "solvent": solvent}


def test_bilinear_balances_agree_with_an_unconstrained_formulation():
    read, noise = np.array([*MIXER.values()]), np.array([*MIXER_NOISE.values()])

    def whole(free):
        a, b, xa, xb = free
        return np.array([a, b, a + b, xa, xb, (a * xa + b * xb) / (a + b)])

    best = minimize(lambda x: np.sum(((whole(x) - read) / noise) ** 2), [10, 5, 0.2, 0.8], tol=1e-9)
    found = reconcile(mixer, MIXER, noise=MIXER_NOISE)
    assert list(found.values.iloc[0]) == pytest.approx(whole(best.x), rel=1e-5)
    assert (found.tests.statistic[0], found.tests.freedom[0]) == pytest.approx((best.fun, 2))


def test_nonlinear_deviations_match_the_scatter():
    truth, noise = pd.Series([10, 5, 15, 0.2, 0.8, 0.4], [*MIXER]), pd.Series(MIXER_NOISE)
    draws = np.random.default_rng(1).normal(truth, noise, (150, 6))
    data = pd.DataFrame(draws, columns=truth.index).drop(columns="xb")
    found = reconcile(mixer, data, noise=noise.drop("xb"), unknown={"xb": 0.5}, eliminate=False)
    assert list(found.values.std()) == pytest.approx(list(found.deviations.mean()), rel=0.15)
    assert found.tests.statistic.mean() == pytest.approx(1, abs=0.3)


def test_nonlinear_unobservable_values_are_not_invented():
    found = reconcile(mixer, without(MIXER, "xa", "xb"), noise=MIXER_NOISE)
    assert list(found.values.iloc[0].isna()) == [False] * 3 + [True] * 2 + [False]
    assert found.classes.xc[0] == "non-redundant"


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_classes_do_not_depend_on_the_units_of_what_is_unmeasured(unit):
    def balances(v):
        return [v.a - v.b / unit, v.b / unit - v.c / unit - v.d * unit]

    found = reconcile(balances, {"a": 5e6}, noise={"a": 1e4}, unknown=["b", "c", "d"])
    assert list(found.classes.iloc[0]) == ["non-redundant", "observable"] + ["unobservable"] * 2
    assert found.values.b[0] == pytest.approx(5e6 * unit)


def test_a_model_gives_its_own_balances():
    model = hc.Model(
        lambda v: {"h": v.feed + v.leak - 2 * np.sqrt(v.h), "out": 2 * np.sqrt(v.h)},
        states={"h": 1.0},
        inputs={"feed": 2.0},
        disturbances={"leak": 0.0},
        outputs=["h", "out"],
    )
    data, noise = {"feed": 4.5, "h": 4.0, "out": 4.0, "note": "text"}, {"h": 0.1, "out": 0.05}
    assert not reconcile(model, data, noise=noise, eliminate=False).tests.passed[0]
    found = reconcile(model, data, noise=noise, unknown="leak")
    assert found.values.leak[0] == pytest.approx(-0.5)
    assert found.deviations.leak[0] == pytest.approx(0.05 / np.sqrt(2))


def test_exact_readings_that_break_a_balance_are_reported():
    with pytest.raises(hc.SolveError, match="taken as exact"):
        reconcile(exchanger, CLEAN, noise={"F1": 1})
    data = pd.DataFrame([CLEAN, dict(zip(CLEAN, [101, 60, 40, 60, 40, 100], strict=True))])
    found = reconcile(exchanger, data, noise={"F1": 1})
    assert list(found.tests.passed) == [False, True]
    assert found.values.F1[1] == pytest.approx(100)


@pytest.mark.parametrize(
    ("balances", "noise", "message"),
    [
        (exchanger, {"F7": 1}, "unknown name 'F7'"),
        (exchanger, {"F1": 0}, "greater than zero"),
        (lambda v: [v.F1 - v.F9], NOISE, "unknown name 'F9'"),
        (np.eye(6), NOISE, "a Model, or a function"),
    ],
)
def test_mistakes_are_named(balances, noise, message):
    with pytest.raises(hc.SetupError, match=message):
        reconcile(balances, CLEAN, noise=noise)
