import numpy as np
import pytest
from matplotlib import pyplot

import hierarchy_core as hc
from hierarchy_lexicographic import LexicographicProblem, Objective

FULL = {2: {"x": (5, None)}}


def analysed(plant, *arguments, steps=10, stage=-1, **options):
    solution = LexicographicProblem(
        plant, *arguments, dt=2 / steps, horizon=steps, **options
    ).solve()
    return list(solution.stages.values())[stage].uniqueness()


@pytest.mark.parametrize("steps", [1, 7, 20])
def test_the_tank_has_one_freedom_fewer_than_steps(any_tank, steps):
    found = analysed(any_tank, steps=steps, due=FULL)
    assert found.dimension == steps - 1 == found.freedom["u"]
    assert np.sum(found.singular_values < found.tolerance) == steps - 1


def test_directions_keep_the_cost_and_obey_the_model(any_tank):
    found = analysed(any_tank, due=FULL)
    for index in range(found.dimension):
        change = found.directions.loc[index]
        np.testing.assert_allclose(np.diff(change["x"]), 0.2 * change["u"].iloc[:-1], atol=1e-7)
        assert change["x"].iloc[[0, -1]].tolist() == pytest.approx([0, 0], abs=1e-7)
    assert np.linalg.matrix_rank(found.directions["u"].unstack()) == 9


def test_a_second_objective_leaves_none(any_tank):
    found = analysed(any_tank, due=FULL, objectives=["economic", "steadiest"])
    assert (found.dimension, found.freedom.sum(), len(found.directions)) == (0, 0, 0)


def test_only_the_cheap_hours_are_free(any_tank):
    economics = any_tank.economics.replace(prices={"price": hc.Schedule({0: 2, 1.2: 1})})
    found = analysed(any_tank, economics, due=FULL)
    assert found.dimension == 3
    assert found.directions["u"].unstack().loc[:, :1.1].abs().max(axis=None) < 1e-7


def test_constraints_without_a_multiplier_can_still_pin_the_optimum(tank):
    nothing = hc.Economics(lambda v: 0 * v.u)
    assert analysed(tank, nothing, due={2: {"x": (20, None)}}).dimension == 0
    assert analysed(tank, nothing, due={2: {"x": (19, None)}}).dimension == 10


def test_repeated_constraints_add_no_freedom(tank):
    twice = hc.Economics(lambda v: -v.u, derived={"twice": lambda v: 2 * v.x})
    assert analysed(tank, twice, due={2: {"x": 5, "twice": 10}}).dimension == 9


def test_free_signals_are_named():
    pump = hc.Signal(1, bounds=(0, 5))
    model = hc.Model(
        lambda v: {"x": v.a + v.b - v.x + v.c}, states={"x": 1}, inputs=dict.fromkeys("abc", pump)
    )
    found = analysed(model, objectives=lambda v: (v.x - 2) ** 2 + (v.a + v.b) ** 2 + v.c**2)
    assert found.freedom.to_dict() == {"x": 0, "a": 10, "b": 10, "c": 0}
    figure = found.plot()
    pyplot.close(figure)
    assert [axes.get_ylabel()[-1] for axes in figure.axes[1:]] == ["a", "b"]


def test_unused_slack_of_earliest_is_no_freedom(tank):
    objectives = [Objective("earliest", slack=100), lambda v: (v.u - 3) ** 2]
    assert analysed(tank, due=FULL, objectives=objectives).dimension == 0


def test_a_kink_is_refused(tank):
    with pytest.raises(hc.SolveError, match="kink"):
        analysed(tank, due=FULL, objectives=["economic", lambda v: np.abs(v.x - 3)])
