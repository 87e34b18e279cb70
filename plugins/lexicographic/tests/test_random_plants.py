import numpy as np
import pytest
from scipy import optimize

import hierarchy_core as hc
from hierarchy_lexicographic import LexicographicProblem, Objective

STEPS = 8


@pytest.mark.parametrize("seed", range(12))
def test_both_stages_agree_with_condensed_programs(seed):
    """Stable, integrating and unstable plants of any shape, against SciPy."""
    random = np.random.default_rng(seed)
    states, count = random.integers(1, 4, size=2)
    a = random.normal(size=(states, states))
    a *= [0.7, 1, 1.2][seed % 3] / np.abs(np.linalg.eigvals(a)).max()
    b, c = random.normal(size=(states, count)), random.normal(size=(1, states))
    names, prices = [f"u{i}" for i in range(count)], random.uniform(0.5, 2, count)
    model = hc.Model.from_state_space(
        a, b, c, inputs=names, outputs=["y"], bounds=dict.fromkeys(names, (0, 1)), dt=1
    )
    effect = np.hstack([c @ np.linalg.matrix_power(a, k) @ b for k in range(STEPS)[::-1]])
    target = effect @ random.random(effect.size)
    economics = hc.Economics(lambda v: -sum(p * v[n] for p, n in zip(prices, names, strict=True)))
    objectives = [Objective("economic", slack=0.1), lambda v: sum(v[n] ** 2 for n in names)]
    solution = LexicographicProblem(
        model, economics, dt=1, horizon=STEPS, due={STEPS: {"y": target[0]}}, objectives=objectives
    ).solve()

    costs = np.tile(prices, STEPS)
    first = optimize.linprog(costs, A_eq=effect, b_eq=target, bounds=(0, 1))
    second = optimize.minimize(
        lambda u: u @ u,
        first.x,
        jac=lambda u: 2 * u,
        bounds=optimize.Bounds(0, 1),
        constraints=[
            optimize.LinearConstraint(effect, target, target),
            optimize.LinearConstraint(costs, ub=1.1 * first.fun),
        ],
        tol=1e-12,
    )
    assert solution.status == "solved"
    assert np.diag(solution.table) == pytest.approx([first.fun, second.fun], abs=1e-6)
    assert solution.stages["objective 2"].uniqueness().dimension == 0
