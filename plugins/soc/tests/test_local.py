"""The matrix methods, against published examples and plain formulas."""

import itertools

import numpy as np
import pytest
from scipy.linalg import sqrtm

import hierarchy_core as hc
from hierarchy_soc import LocalProblem, best_subsets

# Halvorsen's toy problem: J = (u - d)^2.
TOY = {"gy": [0.1, 20, 10, 1], "gyd": [-0.1, 0, -5, 0], "juu": 2, "jud": -2, "wd": 1, "wn": 1}


def random_matrices(seed, ny, nu, nd, noise=0.3):
    random = np.random.default_rng(seed)
    root = random.normal(size=(nu, nu))
    return {
        "gy": random.normal(size=(ny, nu)),
        "gyd": random.normal(size=(ny, nd)),
        "juu": root @ root.T + 0.2 * np.eye(nu),
        "jud": random.normal(size=(nu, nd)),
        "wd": random.uniform(0.5, 2, nd),
        "wn": noise * random.uniform(0.2, 2, ny),
    }


def textbook(rows, *, gy, gyd, juu, jud, wd, wn):
    """Return the worst-case and the average loss, by the formulas as they are printed."""
    rows = list(rows)
    y = np.hstack([(gyd - gy @ np.linalg.solve(juu, jud))[rows] * wd, np.diag(wn[rows])])
    h = np.linalg.solve(y @ y.T, gy[rows]).T
    m = sqrtm(juu) @ np.linalg.solve(h @ gy[rows], h @ y)
    return np.linalg.norm(m, 2) ** 2 / 2, np.linalg.norm(m) ** 2 / 2


@pytest.mark.parametrize(
    ("method", "rows", "loss", "h"),
    [
        ("exact_local", [0], 100, [1]),
        ("exact_local", [1], 1.0025, [1]),
        ("exact_local", [2], 0.26, [1]),
        ("exact_local", [3], 2, [1]),
        ("exact_local", [1, 2], 0.040571, [-0.232275, 0.972650]),
        ("exact_local", ["y3", "y4"], 0.214286, [-0.529999, 0.847998]),
        ("exact_local", None, 0.040550, [0.020608, -0.231665, 0.972508, -0.011583]),
        ("null_space", [1, 2], 0.0425, [-0.242536, 0.970143]),
        ("null_space", [2, 3], 1.04, [-0.196116, 0.980581]),
        ("extended_null_space", None, 0.042476, [0.020610, -0.241897, 0.970008, -0.012095]),
    ],
)
def test_the_toy_problem(method, rows, loss, h):
    design = getattr(LocalProblem(**TOY), method)(rows)
    assert design.worst_case_loss == pytest.approx(loss, abs=1e-6)
    assert design.average_loss == pytest.approx(loss, abs=1e-6)
    assert design.h[0] == pytest.approx(h, abs=1e-6)


def test_the_toy_problems_pairs_are_ranked():
    designs = best_subsets(**TOY, size=2, count=10)
    assert [each.measurements for each in designs] == [
        (1, 2),
        (2, 3),
        (0, 2),
        (0, 1),
        (1, 3),
        (0, 3),
    ]
    losses = [0.040571, 0.214286, 0.259326, 0.992550, 1.002494, 1.960784]
    assert [each.worst_case_loss for each in designs] == pytest.approx(losses, abs=1e-6)


@pytest.mark.parametrize(
    ("gy", "f", "flow", "published"),
    [
        (
            [-576.71, -1070.68],
            [[0.9127, -0.5046, -0.2741, 5.3538], [0.3534, 0.0846, -0.1358, -0.9572]],
            20,
            -0.181,
        ),
        (
            [-703.05, -948.31],
            [[0.8391, -0.3276, -0.2019, 2.5536], [0.2644, 0.1361, 0.0045, -1.4767]],
            5,
            0.329,
        ),
        (
            [-655.49, -252.88],
            [[2.8428, -0.2835, -0.0220, 0.2394], [1.0546, 0.0900, 0.1444, -0.5715]],
            5,
            0.940,
        ),
    ],
)
def test_beds_of_the_ammonia_reactor(gy, f, flow, published):
    ((first, last),) = LocalProblem(gy=gy, f=f, juu=1, wd=[flow, 20, 20, 1], wn=4).exact_local().h
    assert first / last == pytest.approx(published, abs=1e-3)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("sieve", [False, True])
def test_branch_and_bound_equals_exhaustive_search(seed, sieve, monkeypatch):
    if sieve:
        monkeypatch.setattr("hierarchy_soc.subsets._SIEVE_START", 5)
        monkeypatch.setattr("hierarchy_soc.sieve._BATCH", 50)
    random = np.random.default_rng(seed)
    nu, nd, ny = (
        random.integers(1, 4),
        random.integers(1, 9 if sieve else 5),
        random.integers(6, 11),
    )
    size, count = random.integers(nu, ny + 1), random.integers(1, 6)
    matrices = random_matrices(seed, ny, nu, nd, noise=10 ** random.uniform(-2, 1))
    losses = {rows: textbook(rows, **matrices) for rows in itertools.combinations(range(ny), size)}
    for index, criterion in enumerate(["worst-case", "average"]):
        best = sorted(losses, key=lambda rows, index=index: losses[rows][index])[:count]
        designs = best_subsets(**matrices, size=size, count=count, criterion=criterion)
        assert [each.measurements for each in designs] == best
        for each in designs:
            assert (each.worst_case_loss, each.average_loss) == pytest.approx(
                losses[each.measurements]
            )


@pytest.mark.parametrize("size", [2, 3])
def test_singular_subsets_are_skipped(size):
    matrices = random_matrices(1, 6, 2, 2)
    gy = matrices["gy"]
    gy[1], gy[2], gy[3] = 3 * gy[0], 0, -gy[0] / 7
    subsets = itertools.combinations(range(6), size)
    regular = {rows for rows in subsets if np.linalg.matrix_rank(gy[list(rows)]) == 2}
    designs = best_subsets(**matrices, size=size, count=100)
    assert {each.measurements for each in designs} == regular


def test_no_exchange_improves_the_best_10_of_40():
    matrices = random_matrices(0, 40, 3, 4)
    (best,) = best_subsets(**matrices, size=10)
    chosen = set(best.measurements)
    for old, new in itertools.product(chosen, set(range(40)) - chosen):
        assert textbook(chosen - {old} | {new}, **matrices)[0] >= best.worst_case_loss


def test_the_sieve_agrees_with_branching_on_too_few_precise_measurements(monkeypatch):
    def best(start):
        monkeypatch.setattr("hierarchy_soc.subsets._SIEVE_START", start)
        designs = best_subsets(**random_matrices(3, 18, 3, 8, noise=1e-5), size=7, count=3)
        return [each.measurements for each in designs]

    assert best(50) == best(10**9)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(hc.HierarchyWarning, match="max_nodes=5, so a better set may exist"):
        assert best_subsets(**random_matrices(0, 30, 3, 8), size=6, max_nodes=5)


def test_units_change_nothing():
    matrices = random_matrices(3, 9, 2, 2)
    y, u = np.logspace(-6, 6, 9)[:, None], np.array([1e-5, 1e4])
    other = matrices | {
        "gy": y * matrices["gy"] / u,
        "gyd": y * matrices["gyd"],
        "juu": matrices["juu"] / np.outer(u, u),
        "jud": matrices["jud"] / u[:, None],
        "wn": np.diag(y.ravel() * matrices["wn"]),
    }
    for method in (
        LocalProblem.exact_local,
        LocalProblem.null_space,
        lambda problem: problem.extended_null_space([0, 4, 8]),
        lambda problem: problem.best_subsets(4)[0],
        lambda problem: problem.structured({0: [0, 1, 2], 1: [6, 7]}),
    ):
        first, second = method(LocalProblem(**matrices)), method(LocalProblem(**other))
        assert second.measurements == first.measurements
        assert second.average_loss == pytest.approx(first.average_loss, rel=1e-6)


def test_the_null_space_rows_are_those_that_the_inputs_move():
    problem = LocalProblem(**random_matrices(2, 9, 2, 3) | {"wn": 1})
    h = problem.null_space().h
    null = np.linalg.svd(problem.f)[0][:, 3:].T
    recipe = np.linalg.qr(null @ problem.gy)[0].T @ null
    assert h @ problem.f == pytest.approx(0, abs=1e-12)
    assert h.T @ h == pytest.approx(recipe.T @ recipe)


def test_the_average_loss_is_that_of_random_trials():
    matrices = random_matrices(4, 5, 2, 2)
    problem, random = LocalProblem(**matrices), np.random.default_rng(0)
    h = random.normal(size=(2, 5))
    d = matrices["wd"][:, None] * random.normal(size=(2, 200_000))
    errors = matrices["wn"][:, None] * random.normal(size=(5, 200_000))
    u = -np.linalg.solve(h @ problem.gy, h @ (problem.gyd @ d + errors))
    miss = u + np.linalg.solve(problem.juu, problem.jud @ d)
    mean = np.mean(np.sum(miss * (problem.juu @ miss), axis=0)) / 2
    assert problem.evaluate(h).average_loss == pytest.approx(mean, rel=0.01)
    assert problem.evaluate([h[0], 2 * h[0]]).worst_case_loss == np.inf


def test_a_structured_h_keeps_its_zeros_and_lies_between_its_bounds():
    problem = LocalProblem(**random_matrices(5, 8, 3, 2))
    blocks = {"u1": ["y1", "y2", "y3"], ("u2", "u3"): [3, 4, 5, 6]}
    rough, refined = problem.structured(blocks, refine=False), problem.structured(blocks)
    assert set(refined.combinations["c1"]) == {"y1", "y2", "y3"}
    assert set(refined.combinations["c3"]) == {"y4", "y5", "y6", "y7"}
    assert problem.exact_local(range(7)).average_loss < refined.average_loss < rough.average_loss
    whole = problem.structured({(0, 1, 2): range(8)})
    assert whole.average_loss == pytest.approx(problem.exact_local().average_loss)


def test_a_recycle_equals_its_substitution():
    # y = u + d0 and J = u^2 + u d0 + d0^2. With d0 = y / 2 + d, d0 = u + 2 d.
    local = LocalProblem(gy=1, gyd=1, juu=2, jud=1, jdd=2)
    whole = local.with_recycle(0.5)
    assert np.ravel([whole.gy, whole.gyd, whole.juu, whole.jud]) == pytest.approx([2, 2, 6, 6])
    with pytest.raises(hc.SetupError, match="loop gain of one"):
        local.with_recycle(1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"juu": -2}, "indefinite.*u1"),
        ({"juu": 0}, "singular.*flat.*u1"),
        ({"gyd": [1, 2]}, r"gyd has the shape \(2, 1\); it must be \(4, any\)"),
        ({"gy": [1, np.nan, 1, 1]}, "gy holds a value that is not finite"),
        ({"gy": "high"}, "gy must be an array"),
        ({"gy": [0, 0, 0, 0]}, "Too few independent measurements"),
        ({"wn": [1, 0, 1, 1]}, "'y2'.*greater than zero"),
        ({"wn": np.ones((4, 4))}, "wn must be diagonal"),
        ({"wd": [1, 2]}, "wd has 2 entries"),
        ({"size": 5}, "Too few measurements.*only 4"),
        ({"count": 0}, "count"),
        ({"criterion": "mean"}, "worst-case, average"),
    ],
)
def test_bad_matrices_are_named(changes, message):
    with pytest.raises(hc.SetupError, match=message):
        best_subsets(**TOY | {"size": 2} | changes)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda p: p.null_space([0, 1, 2]), "Too few.*2 free inputs and 2 disturbances need 4"),
        (lambda p: p.exact_local("y1"), "Too few independent measurements"),
        (lambda p: p.best_subsets(1), "Too few measurements: size is 1"),
        (lambda p: p.exact_local([0, 9]), "9 is no name, nor an index below 5"),
        (lambda p: p.structured({"u1": [0, 1]}), "each of the inputs"),
        (lambda p: p.structured({"u1": [0], "u2": [0]}), "cannot move independently"),
    ],
)
def test_bad_choices_are_named(use, message):
    with pytest.raises(hc.SetupError, match=message):
        use(LocalProblem(**random_matrices(0, 5, 2, 2)))
