"""The table that these studies share."""

from collections.abc import Mapping

import hierarchy_core as hc


def compare_with_sizes(stacks: Mapping[str, hc.Stack], steps: int) -> hc.Comparison:
    """Compare the stacks, and add the size of each optimizer's problem as one NLP.

    The column ``repaired`` counts the approximate plans that a rigorous search had to replace.
    """
    table = hc.compare(stacks, steps)
    table["variables"] = [
        result.plans[0].details["variables"] if result.plans else float("nan")
        for result in table.results.values()
    ]
    table["repaired"] = [
        sum(plan.details.get("repaired", 0) for plan in result.plans)
        for result in table.results.values()
    ]
    return table
