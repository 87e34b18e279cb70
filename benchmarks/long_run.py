"""Time and peak memory of a long run, against one a tenth as long. Needs a Unix."""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import hierarchy_core as hc


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


class Swing(hc.Optimizer):
    """Keeps the controller busy, and the run full of plans."""

    every = 100

    def start(self, context: hc.Context) -> None:
        """Build nothing."""

    def step(self, estimate: hc.Estimate, plan: hc.Plan) -> hc.Plan:
        """Return the next stretch of a sine wave."""
        return hc.Plan({"y": 0.9 + 0.1 * np.sin(estimate.time / 200 + np.arange(130) / 100)})


class Weighed(hc.SimulatedPlant):
    """Notes the peak before a log is read back."""

    def close(self) -> None:
        """Weigh the process."""
        self.peak = peak_megabytes()


def measure(steps: int, logged: bool) -> Mapping[str, float]:
    """Return the CPU seconds of one run, and the megabytes that it adds to the peak."""
    miso = hc.plant("miso")
    plant = Weighed(miso.model, economics=miso.economics, noise={"y": 0.01})
    weights = {"output_weights": {"y": 1}, "move_weights": {"u1": 1, "u2": 1}}
    controller = hc.controller("mpc", horizon=30, moves=3, **weights)
    stack = hc.Stack(plant, dt=2, controller=controller, optimizer=Swing())
    with tempfile.TemporaryDirectory() as folder:
        stack.run(10, log=Path(folder, "warm.log"))
        before, began = peak_megabytes(), time.process_time()
        stack.run(steps, log=Path(folder, "run.log") if logged else None)
        seconds = time.process_time() - began
    return {"s": seconds, "MB": (plant.peak if logged else peak_megabytes()) - before}


def main() -> None:
    """Measure each run in a new process, since a peak never falls."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        for what, steps, logged in (("In memory", 10_000, False), ("Logged", 2_000, True)):
            short, long = pool.map(measure, (steps, 10 * steps), (logged, logged))
            for unit, quantity in (("s", "time"), ("MB", "added peak memory")):
                ratio = (
                    f"{long[unit] / short[unit]:.1f} times"
                    if short[unit] > 1 or unit == "s"
                    else "too little to divide"
                )
                print(
                    f"{what}, {quantity}: {long[unit]:.1f} {unit} for {10 * steps:,} steps against "
                    f"{short[unit]:.1f} {unit} for {steps:,} = {ratio} (10 is linear)",
                    flush=True,
                )


if __name__ == "__main__":
    main()
