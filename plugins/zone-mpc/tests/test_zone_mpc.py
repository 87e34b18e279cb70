import cvxpy as cp
import numpy as np
import pytest

import hierarchy_core as hc
from hierarchy_core import testing
from hierarchy_zone_mpc import ZoneMPC

# At rest y = a + 0.5 b + d, and z = a - b + d.
FUNCTIONS = {
    ("y", "a"): ([1], [5, 1]),
    ("y", "b"): ([0.5], [3, 1]),
    ("y", "d"): ([1], [4, 1]),
    ("z", "a"): ([1], [4, 1], 2),
    ("z", "b"): ([-1], [6, 1], 2),
    ("z", "d"): ([1], [8, 1]),
}
MODEL = hc.Model.from_transfer_functions(
    FUNCTIONS, disturbances=["d"], bounds={"a": (-2, 2), "b": (-2, 2)}
)
TUNING = {"horizon": 25, "moves": 4, "move_weights": {"a": 1, "b": 1}}


class Planner(hc.Optimizer):
    """Issues given plans at given times."""

    def __init__(self, plans):
        self.plans = plans

    def start(self, context):
        pass

    def step(self, estimate, plan):
        return self.plans.get(estimate.time, hc.Plan(status=hc.Status.SKIPPED))


def stack(plans=None, *, d=0.0, limits=None, setpoints=None, **options):
    return hc.Stack(
        hc.SimulatedPlant(MODEL, disturbances={"d": d}),
        hc.Economics(limits=limits),
        dt=1,
        controller=ZoneMPC(**TUNING | options),
        optimizer=plans and Planner(plans),
        setpoints=setpoints,
        strict=True,
    )


def started(controller, model=MODEL):
    controller.start(hc.Context(model=model, dt=1))
    controller.initialize(hc.Estimate(model.point()))
    return controller


@pytest.mark.parametrize(
    "options",
    [
        {"output_weights": {"y": 1}, "move_weights": {"u": 1}, "zones": {"y": (-0.5, 0.8)}},
        {"zones": {"y": (0.3, hc.Schedule({0: 0.8, 6: 0.5}, preview=True))}},
    ],
)
def test_conforms(options):
    testing.check_controller(ZoneMPC(horizon=15, moves=3, **options))


def test_nothing_moves_inside_the_zones():
    result = stack(d=hc.Schedule({0: 0, 3: 0.4}), zones={"y": (-1, 1), "z": (-1, 1)}).run(steps=40)
    assert result.frame[["a", "b"]].abs().max().max() < 1e-9
    assert result.solves.objective.max() < 1e-4


@pytest.mark.parametrize("move_weights", [{"a": 1, "b": 1}, None])
def test_an_unmeasured_disturbance_is_pushed_back_into_the_zone(move_weights):
    running = stack(
        d=hc.Schedule({0: 0, 3: 1}), zones={"y": (None, 0.4)}, move_weights=move_weights
    )
    y = running.run(steps=80).frame.y
    assert y.max() > 0.4 >= y.iloc[-1] > 0.3


@pytest.mark.parametrize("weight", [1e-6, 1, 1e6])
def test_a_target_gives_way_exactly_to_the_economics_limits(weight):
    result = stack(
        limits={"y": (None, 0.5)},
        setpoints={"y": 3},
        output_weights={"y": weight},
        move_weights={"a": weight, "b": weight},
    ).run(steps=50)
    assert result.frame.y.max() <= 0.5 + 1e-7
    assert result.frame.y.iloc[-1] == pytest.approx(0.5, abs=1e-6)
    assert set(result.solves.status) == {"solved"}


def test_a_zone_out_of_reach_is_softened_within_hard_input_limits():
    result = stack(zones={"y": (5, 6)}, move_limits={"a": 0.3, "b": 0.3}).run(steps=60)
    assert set(result.solves.status) == {"softened"}
    assert result.frame.a.diff().max() == pytest.approx(0.3)
    assert result.frame.y.iloc[-1] == pytest.approx(3, abs=1e-3)


def test_a_violation_during_the_dead_time_excuses_no_later_one():
    result = stack(zones={"z": (0.5, 1)}, output_weights={"z": 1}).run(steps=30)
    assert result.frame.z.iloc[4:].min() >= 0.5 - 1e-7


@pytest.mark.parametrize("seed", range(12))
def test_the_moves_are_those_of_the_papers_problem(seed):
    """Against CVXPY: hard zones where they can be kept, and eq. 18 where they cannot."""
    random = np.random.default_rng(seed)
    a, b, c = np.diag(random.uniform(0.3, 0.9, 4)), *random.normal(size=(2, 4, 2))
    bounds = dict.fromkeys("ab", (-1, 1))
    model = hc.Model.from_state_space(
        a, b, c.T, inputs=["a", "b"], outputs=["y", "z"], bounds=bounds, dt=1
    )
    hard, low = seed % 2, -0.1 if seed % 2 else 3
    options = {} if hard else {"zone_weights": {"z": 7}, "every_sample": True}
    controller = ZoneMPC(
        **TUNING, zones={"z": (low, low + 0.2)}, output_weights={"y": 2}, **options
    )
    move = started(controller, model).step(hc.Estimate(model.point()), hc.Plan({"y": 4.0}))

    inputs, states = cp.Variable((4, 2)), cp.Variable((26, 4))
    y, z = states[1:] @ c[:, 0], states[1:] @ c[:, 1]
    held = inputs[np.minimum(np.arange(25), 3)]
    constraints = [states[0] == 0, states[1:] == states[:-1] @ a.T + held @ b.T]
    constraints += [cp.abs(inputs) <= 1] + hard * [z >= low, z <= low + 0.2]
    cost = 2 * cp.sum_squares(y - 4) + cp.sum_squares(inputs[0])
    cost += cp.sum_squares(cp.diff(inputs)) + 7 * cp.sum(cp.pos(cp.abs(z - low - 0.1) - 0.1))
    cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")
    # Outside a zone, the penalty's slight curvature shows.
    assert list(move.values.values()) == pytest.approx(inputs.value[0], abs=1e-5 if hard else 1e-3)
    assert move.objective == pytest.approx(cost.value, rel=1e-6 if hard else 1e-3)


def test_combinations_and_active_constraints_are_held_without_offset():
    plan = hc.Plan({"c": 0.3, "y": 9}, combinations={"c": {"y": 2, "a": 1}}, active={"z": 0.2})
    running = stack({0: plan}, d=hc.Schedule({0: 0, 10: 0.5}), output_weights={"y": 1})
    end = running.run(steps=150).frame.iloc[-1]
    assert (2 * end.y + end.a, end.z) == pytest.approx((0.3, 0.2), abs=1e-5)


def test_zones_outrank_active_inputs_which_outrank_targets():
    plan = hc.Plan({"c": 5}, combinations={"c": {"y": 1}}, active={"a": 1, "b": 0.5})
    end = stack({0: plan}).run(steps=60).frame.iloc[-1]
    assert (end.a, end.b) == pytest.approx((1, 0.5), abs=1e-7)
    end = stack({0: plan}, zones={"y": (None, 1)}).run(steps=80).frame.iloc[-1]
    assert end.y == pytest.approx(1, abs=1e-6)


def test_it_rests_on_a_zone_an_active_output_and_an_input_bound_at_once():
    plan = hc.Plan({"c": 0}, combinations={"c": {"z": 1}}, active={"y": 1.5, "a": 2})
    result = stack({0: plan}, zones={"y": (1.5, None), "a": (None, 2)}).run(steps=120)
    assert list(result.frame.iloc[-1][["y", "a", "b"]]) == pytest.approx([1.5, 2, -1], abs=1e-6)


def test_too_many_slacks_are_refused_before_they_are_allocated(monkeypatch):
    monkeypatch.setenv("HIERARCHY_MEMORY_GB", "0.1")
    options = {"horizon": 1000, "zones": {"y": (0, 1), "z": (0, 1)}}
    stack(**options).run(steps=1)
    with pytest.raises(hc.SetupError, match="1998 slack variables"):
        stack(**options, every_sample=True).run(steps=1)


def test_a_new_h_gives_no_bump():
    # Both plans mean y = 1 and z = 0.4, which needs a = 0.5 and b = 0.4 under d = 0.3.
    first = hc.Plan(
        {"c": 1.4, "e": 0.6}, combinations={"c": {"y": 1, "z": 1}, "e": {"y": 1, "z": -1}}
    )
    second = hc.Plan({"c": 2.2}, combinations={"c": {"y": 1, "z": 3}}, active={"b": 0.4})
    frame = stack({0: first, 150: second}, d=0.3).run(steps=170).frame
    assert np.abs(frame.loc[145:, ["a", "b"]].to_numpy() - [0.5, 0.4]).max() < 1e-6


def test_the_law_is_rebuilt_only_for_a_new_structure():
    controller, estimate = started(ZoneMPC(**TUNING)), hc.Estimate(MODEL.point())

    def law_after(factor, target, active):
        plan = hc.Plan({"c": target}, {"c": {"y": factor}}, active, {"z": (-np.inf, target)})
        controller.step(estimate, plan)
        return controller.law

    law = law_after(1, 1, {"a": 0})
    assert law_after(1, 2, {"a": 0.5}) is law
    assert law_after(1, 2, {"b": 0.5}) is not law
    law = controller.law
    assert law_after(2, 2, {"b": 0.5}) is not law


def test_limits_change_mid_run():
    running = stack(limits={"y": (None, None)}, setpoints={"y": 1}, output_weights={"y": 1})
    plant = hc.SimulatedPlant(MODEL)
    readings = plant.start(1).values
    for high in (None, 0.5, 0.7, None):
        running.update(limits={"y": (None, high)})
        for _ in range(40):
            readings = plant.step(running.step(readings)).values
        assert readings["y"] == pytest.approx(high or 1, abs=1e-4)


@pytest.mark.parametrize("preview", [True, False])
def test_a_scheduled_zone_is_met_on_time_only_if_it_is_seen_ahead(preview):
    low = hc.Schedule({0: -1, 20: 0.5}, preview=preview)
    z = stack(zones={"z": (low, None)}).run(steps=40).frame.z
    assert (z[20] >= 0.5 - 1e-7) == preview
    assert z.loc[23:].min() >= 0.5 - 1e-7


def test_the_published_law_runs_on_by_itself():
    """An optimizer that embeds the law sees a previewed zone arrive, with any horizons."""
    zones = {"y": (hc.Schedule({0: -1, 10: 0.5}, preview=True), 0.6)}
    controller, estimate = started(ZoneMPC(**TUNING, zones=zones)), hc.Estimate(MODEL.point())
    law, state = controller.law, controller.memory["state"]
    short = controller.law_over(10, 2)
    assert short.layout.states == law.layout.states
    plant, values = hc.SimulatedPlant(MODEL), dict(estimate.values)
    plant.start(1)
    for expected in stack(zones=zones).run(steps=15).frame.a.iloc[:-1]:
        parameters = law.parameters(state, hc.Estimate(values), hc.Plan(), controller.context)
        move, state = law.evaluate(parameters), law.update @ parameters
        assert move.values["a"] == pytest.approx(expected, abs=1e-8)
        values |= plant.step(move.values).values


def test_zone_start_steps_over_an_inverse_response():
    model = hc.Model.from_transfer_functions({("y", "u"): ([-4, 1], [6, 5, 1])})
    controller = ZoneMPC(
        horizon=30, moves=3, zones={"y": (1, 2)}, zone_start=10, move_weights={"u": 1}
    )
    frame = hc.Stack(model, dt=1, controller=controller).run(steps=60).frame
    assert 1 - 1e-6 <= frame.y.iloc[-1] <= 2
    assert frame.u.abs().max() < 2


@pytest.mark.parametrize("moves", [1, 4, 25])
def test_an_active_output_with_an_inverse_response_is_reached_calmly(moves):
    functions = {("y", "a"): ([-4, 1], [6, 5, 1]), ("z", "b"): ([1], [3, 1])}
    model = hc.Model.from_transfer_functions(functions)
    plan = hc.Plan({"c": 1}, combinations={"c": {"z": 1}}, active={"y": 0.5})
    controller = ZoneMPC(**TUNING | {"moves": moves})
    frame = hc.Stack(model, dt=1, controller=controller, optimizer=Planner({0: plan})).run(80).frame
    assert frame.y.iloc[-1] == pytest.approx(0.5, abs=1e-4)
    assert frame.a.abs().max() < 1


@pytest.mark.parametrize("moves", [1, 4])
def test_the_inputs_move_along_an_active_output(moves):
    plan = hc.Plan({"c": 0.4}, combinations={"c": {"a": 1}}, active={"y": 0.5})
    end = stack({0: plan}, moves=moves).run(150).frame.iloc[-1]
    assert (end.y, end.a) == pytest.approx((0.5, 0.4), abs=1e-4)


def test_units_change_nothing():
    def run(unit):
        functions = {
            key: (np.multiply(top, unit if key[0] == "z" else 1), *rest)
            for key, (top, *rest) in FUNCTIONS.items()
        }
        model = hc.Model.from_transfer_functions(functions, disturbances=["d"])
        zones = {"y": (1, 2), "z": (-2 * unit, -unit)}
        controller = ZoneMPC(**TUNING, zones=zones, move_limits={"a": 0.2, "b": 0.2})
        return hc.Stack(model, dt=1, controller=controller).run(steps=30).frame[["a", "b"]]

    assert np.abs(run(1e5) - run(1)).max().max() < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zones": {"w": (0, 1)}}, "zones: unknown name 'w'"),
        ({"zones": {"y": (1, 0)}}, "crossed"),
        ({"zones": {"y": 1}}, "pair"),
        ({"zones": {"z": (0, 1)}, "horizon": 2, "moves": 1}, "No move reaches the zone of 'z'"),
        ({"zone_weights": {"y": 0}}, "greater than zero"),
        ({"zone_start": 26}, "zone_start"),
        ({"output_weights": {"a": 1}}, "output_weights"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(hc.SetupError, match=message):
        stack(**options).run(steps=1)


def test_a_plan_that_it_cannot_follow_is_reported():
    plan = hc.Plan({"c": 1}, combinations={"c": {"y": 1, "w": 1}})
    with pytest.raises(hc.HierarchyError, match="unknown name 'w'"):
        stack({0: plan}).run(steps=2)
    events = stack({0: hc.Plan(active={"w": 1})}).run(steps=3).events
    assert ["its model has no w" in message for message in events.message] == [True]


@pytest.mark.parametrize("seed", range(20))
def test_conflicting_zones_on_badly_scaled_plants_always_give_a_move(seed):
    random = np.random.default_rng(seed)
    inputs, outputs = (
        {f"{letter}{i}": 10 ** random.uniform(-3, 3) for i in range(random.integers(1, 5))}
        for letter in "uy"
    )
    functions = {
        (y, u): (
            [random.normal() * outputs[y] / inputs[u]],
            np.polymul([random.uniform(2, 30), 1], [random.uniform(0.1, 5), 1]),
            random.uniform(0, 4),
        )
        for y in outputs
        for u in inputs
    }
    bounds = {u: (-size, size) for u, size in inputs.items()}
    controller = ZoneMPC(
        horizon=40,
        moves=5,
        zones={y: (random.normal(0, 0.4) + np.array([0, 0.1])) * x for y, x in outputs.items()},
        output_weights={"y0": outputs["y0"] ** -2},
        move_weights={u: seed % 2 * 0.01 / size**2 for u, size in inputs.items()},
    )
    model = hc.Model.from_transfer_functions(functions, bounds=bounds)
    result = hc.Stack(model, dt=1, controller=controller, strict=True).run(steps=30)
    assert set(result.solves.status) <= {"solved", "softened"}
