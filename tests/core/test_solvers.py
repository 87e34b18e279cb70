"""The parametric QP and the NLP wrapper."""

import itertools
import pickle
import sys
import threading

import casadi as ca
import numpy as np
import pytest

import hierarchy_core as hc
from hierarchy_core.numerics.quiet import silence
from hierarchy_core.toolkit import NLP, ParametricQP


def random_problem(seed):
    random = np.random.default_rng(seed)
    data = {
        "matrix": random.normal(size=(9, 3)),
        "target": random.normal(size=(9, 4)),
        "rows": random.normal(size=(4, 3)),
        "shift": 0.05 * random.normal(size=(4, 4)),
        "lower": np.array([-0.3, -0.5, -np.inf, -0.4]),
        "upper": np.array([0.3, np.inf, 0.5, 0.4]),
    }
    return data, random.normal(size=(5, 4))


def by_enumeration(p, matrix, target, rows, shift, lower, upper):
    """Try every active set, and return the best feasible (objective, point)."""
    found = []
    for ends in itertools.product(*zip(lower, upper, [np.nan] * len(rows), strict=True)):
        active = np.isfinite(ends)
        if active.sum() <= matrix.shape[1]:
            held = rows[active]
            system = np.block([[matrix.T @ matrix, held.T], [held, np.zeros((len(held),) * 2)]])
            sides = np.concatenate([matrix.T @ target @ p, (ends - shift @ p)[active]])
            z = np.linalg.solve(system, sides)[: matrix.shape[1]]
            if np.all(abs(np.clip(reached := rows @ z + shift @ p, lower, upper) - reached) < 1e-9):
                found.append((np.sum((matrix @ z - target @ p) ** 2), z.tolist()))
    return min(found)


@pytest.mark.parametrize("seed", range(6))
def test_the_qp_and_its_derivative(seed):
    data, points = random_problem(seed)
    problem = ParametricQP(**data)
    for p in points:
        objective, variables = by_enumeration(p, **data)
        solution = problem.solve(p)
        assert solution.status is hc.Status.SOLVED
        assert solution.variables == pytest.approx(variables, abs=1e-8)
        assert solution.objective == pytest.approx(objective)
        nearby = np.array([problem.solve(p + step).variables for step in 1e-6 * np.eye(4)])
        slopes = (nearby - solution.variables).T / 1e-6
        assert problem.derivative(solution.multipliers) == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize("weight", [1e-9, 1e9])
def test_the_size_of_the_weights_changes_nothing(weight):
    data, points = random_problem(0)
    scaled = ParametricQP(**data | {key: weight * data[key] for key in ("matrix", "target")})
    for p in points:
        assert scaled.solve(p).variables == pytest.approx(by_enumeration(p, **data)[1], abs=1e-8)


def test_a_hessian_states_the_same_qp_and_a_used_one_can_be_pickled():
    data, (p, *_) = random_problem(1)
    _, expected = by_enumeration(p, **data)
    matrix, target = data.pop("matrix"), data.pop("target")
    problem = ParametricQP.from_hessian(2 * matrix.T @ matrix, -2 * matrix.T @ target, **data)
    assert problem.solve(p).variables == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(problem)).solve(p).variables == pytest.approx(expected)


def test_a_large_sparse_target_gives_the_true_objective():
    random = np.random.default_rng(0)
    matrix, p = random.normal(size=(500, 3)), random.normal(size=500)
    free = {"rows": np.eye(3), "shift": np.zeros((3, 500)), "lower": [1] * 3, "upper": [2] * 3}
    solution = ParametricQP(matrix, np.eye(500), **free).solve(p)
    assert solution.variables == pytest.approx([1] * 3)
    assert solution.objective == pytest.approx(np.sum((matrix.sum(axis=1) - p) ** 2))


def test_the_qp_reports_failure_and_then_recovers():
    # z lies in [0, 1] and within 0.1 of the first parameter, as near as it can to the second.
    problem = ParametricQP(
        np.ones((1, 1)),
        np.array([[0.0, 1]]),
        rows=np.ones((2, 1)),
        shift=np.array([[0.0, 0], [-1, 0]]),
        lower=[0, -0.1],
        upper=[1, 0.1],
    )
    for bad, status in [(3, "infeasible"), (np.nan, "failed")]:
        assert problem.solve(np.array([bad, 0.5])).status == status
        assert problem.solve(np.array([0.2, 0.5])).variables == pytest.approx([0.3])


def test_the_qp_is_solved_even_if_daqp_stalls(monkeypatch):
    monkeypatch.setattr(ParametricQP, "_run_daqp", lambda _, low, high: (-2, 0 * low))
    data, points = random_problem(2)
    for p in points:
        expected = by_enumeration(p, **data)[1]
        assert ParametricQP(**data).solve(p).variables == pytest.approx(expected, abs=1e-8)


def test_a_qp_without_a_unique_solution_is_refused():
    data, _ = random_problem(0)
    data["matrix"][:, 1] = 0
    with pytest.raises(hc.SetupError, match="no unique solution"):
        ParametricQP(**data)


@pytest.fixture(scope="module")
def on_a_circle():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    return NLP(x, x[0] + x[1], ca.sumsqr(x) - p, p)


def test_the_nlp_and_its_multipliers(on_a_circle, capfd):
    solution = on_a_circle.solve([-1, 0], [2])
    assert solution.status is hc.Status.SOLVED
    assert [*solution.variables, *solution.multipliers] == pytest.approx([-1, -1, 0.5])
    bounded = on_a_circle.solve([0, -1], [1], bounds=([-0.6, -9], [9, 9]))
    assert bounded.variables == pytest.approx([-0.6, -0.8])
    assert bounded.bound_multipliers == pytest.approx([-0.25, 0], abs=1e-6)
    assert capfd.readouterr() == ("", "")


def test_bounds_may_mix_a_number_with_an_array(on_a_circle):
    solution = on_a_circle.solve([0, -1], [1], bounds=(np.array([-0.6, -9]), np.inf))
    assert solution.variables == pytest.approx([-0.6, -0.8])


def test_the_nlp_never_claims_what_it_has_not_found(on_a_circle, capfd):
    assert on_a_circle.solve([1, 0], [-1]).status is hc.Status.INFEASIBLE
    assert on_a_circle.solve([1, 0], [np.nan]).status is hc.Status.FAILED
    assert on_a_circle.solve([1, 0], [1], bounds=([1, 0], [0, 1])).status is hc.Status.INFEASIBLE
    x, nothing = ca.SX.sym("x"), ca.SX(0, 1)
    assert NLP(x, x, nothing, nothing).solve([0]).status is not hc.Status.SOLVED
    assert NLP(x, ca.log(x), nothing, nothing).solve([-1]).status is hc.Status.FAILED
    cut_short = NLP(x, ca.cosh(x), nothing, nothing, options={"max_iter": 1})
    assert cut_short.solve([5]).status is hc.Status.SUBOPTIMAL
    assert capfd.readouterr() == ("", "")


def test_silence_mutes_its_own_thread_alone_however_blocks_overlap(capsys):
    before, entered, leave = sys.stderr, threading.Event(), threading.Event()

    def solve():
        with silence():
            entered.set()
            leave.wait()
            print("muted", file=sys.stderr)

    thread = threading.Thread(target=solve)
    with silence(), silence():
        thread.start()
        entered.wait()
        print("muted", file=sys.stderr)
    print("heard", file=sys.stderr)
    leave.set()
    thread.join()
    assert sys.stderr is before
    assert capsys.readouterr().err == "heard\n"
