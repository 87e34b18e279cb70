"""A Monte Carlo sweep of about a minute on one local worker, and the same on two."""

import functools

from timing import print_ratio, seconds

import hierarchy_core as hc

STEPS = 5000
SECONDS_ON_ONE_WORKER = 60


def build(move_weight: float, seed: int) -> hc.Stack:
    """Return MPC on a noisy plant."""
    mpc = hc.controller(
        "mpc",
        horizon=30,
        moves=3,
        output_weights={"y": 1},
        move_weights={"u1": move_weight, "u2": move_weight},
        input_weights={"u2": 1},
    )
    plant = hc.plant("miso").replace(noise={"y": 0.02}, seed=seed)
    return hc.Stack(plant, dt=2, controller=mpc, setpoints={"y": 1})


def main() -> None:
    """Size the sweep to this machine, and time it with the workers' start-up included."""
    weights = [0.1, 1, 10]
    one_case = seconds(lambda: build(1, 0).run(STEPS))
    seeds = range(max(2, round(SECONDS_ON_ONE_WORKER / one_case / len(weights))))
    tables = []

    def sweep(workers: int) -> None:
        tables.append(
            hc.sweep(build, {"move_weight": weights, "seed": seeds}, STEPS, workers=workers)
        )

    one, two = (seconds(functools.partial(sweep, workers), repeats=1) for workers in (1, 2))
    if any(tables[0]["error"]) or not tables[0].equals(tables[1]):
        raise SystemExit("A case failed, or the two tables differ.")
    print_ratio(
        f"Sweep of {len(tables[0])} cases: two workers, one", ours=two, baseline=one, target=1.6
    )


if __name__ == "__main__":
    main()
