"""What the benchmarks share: timing, and one way to print a ratio."""

import time
from collections.abc import Callable


def seconds(work: Callable[[], object], *, repeats: int = 3) -> float:
    """Return the shortest of several timings, which is the one least disturbed."""
    timings = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        timings.append(time.perf_counter() - began)
    return min(timings)


def print_ratio(what: str, *, ours: float, baseline: float, target: float | None = None) -> None:
    """Print two timings from this run, how many times faster ours is, and the target."""
    ratio = baseline / ours
    verdict = (
        "" if target is None else f"  target {target:g}: {'met' if ratio >= target else 'MISSED'}"
    )
    print(
        f"{what:<58} {1000 * ours:>10.3f} ms against {1000 * baseline:>10.3f} ms "
        f"= {ratio:>7.2f} times{verdict}",
        flush=True,
    )
