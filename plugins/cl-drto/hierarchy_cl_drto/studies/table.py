"""The table that these studies share."""

from collections.abc import Mapping

import hierarchy_core as hc


def compare_with_sizes(stacks: Mapping[str, hc.Stack], steps: int) -> hc.Comparison:
    """Compare the stacks, and add the size of each optimizer's problem as one NLP."""
    table = hc.compare(stacks, steps)
    table["variables"] = [
        result.plans[0].details["variables"] if result.plans else float("nan")
        for result in table.results.values()
    ]
    return table
