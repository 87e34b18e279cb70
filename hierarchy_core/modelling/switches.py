"""The tanh switches of a profit, of which ``in_band`` has one for each closed end.

Far from a switch the profit is flat, and a search from there ends at once with nothing. Their
arguments still show the way.
"""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from hierarchy_core.modelling.tracing import column


def find_switches(economics: ca.Function) -> ca.Function:
    """Return the function from (signals, prices) to the argument of each switch."""
    symbols = signals, prices = economics.sx_in()
    profit, _ = economics(signals, prices)
    found = [each for each in _tanh_arguments(profit) if ca.depends_on(each, signals)]
    # The open end of a band is a switch that is infinitely far off, wherever the plant is.
    somewhere = [np.linspace(1, 2, each.numel()) for each in symbols]
    values = ca.Function("arguments", symbols, [column(found)])(*somewhere).full().ravel()
    closed = [each for each, value in zip(found, values, strict=True) if not np.isinf(value)]
    return ca.Function("switches", symbols, [column(closed)])


def _tanh_arguments(expression: ca.SX) -> Iterator[ca.SX]:
    waiting, seen = [expression], set()
    while waiting:
        node = waiting.pop()
        if node.element_hash() not in seen:
            seen.add(node.element_hash())
            waiting += [node.dep(index) for index in range(node.n_dep())]
            if node.is_op(ca.OP_TANH):
                yield node.dep(0)
