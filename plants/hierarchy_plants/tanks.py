"""Three processes that fill a product tank, from Huesman, Bosgra and Van den Hof.

The paper is "Integrating MPC and RTO in the process industry by economic dynamic lexicographic
optimization". All quantities are dimensionless, and each profit is minus the operating cost. For
the reactor and the column it gives the assumptions and the cost, but no equations or numbers.
"""

from typing import Any

import hierarchy_core as hc
from hierarchy_core.toolkit import SteadyProblem, Values, check_positive

_COMPARTMENTS = 10
_FEED_TRAY = 5  # Assumed, counted from the bottom.


def tank() -> hc.SimulatedPlant:
    """Return an empty tank with level x, whose inflow u costs 1 a unit (eq. 6)."""
    model = hc.Model(
        lambda v: {"x": v.u}, states={"x": 0.0}, inputs={"u": hc.Signal(0, bounds=(0, 10))}
    )
    return hc.SimulatedPlant(model, economics=hc.Economics(profit=lambda v: -v.u))


def reactor_tank(*, rate_constant: float = 10.0, feed_price: float = 1.0) -> hc.SimulatedPlant:
    """Return a stirred reactor of varying volume VR that turns A into B, and a tank of volume VT.

    F1 feeds the reactor and F2 drains it into the tank. AR and AT are the fractions of A, and NR
    and NT its holdups. The cost is the feed plus stirring, which goes with VR. Every number is
    assumed.

    Args:
        rate_constant: k, of the first-order reaction.
        feed_price: v, the cost of feed over the cost of stirring.
    """

    def equations(v: Values) -> dict[str, Any]:
        reactor = v.NR / v.VR
        return {
            "VR": v.F1 - v.F2,
            "NR": v.F1 * v.A0 - v.F2 * reactor - v.k * v.NR,
            "VT": v.F2,
            "NT": v.F2 * reactor,
            "AR": reactor,
            "AT": v.NT / v.VT,
        }

    flow, fraction = hc.Signal(1, bounds=(0, 25)), hc.Signal(bounds=(0, 1))
    model = hc.Model(
        equations,
        states={
            "VR": hc.Signal(0.5, bounds=(0.01, 1)),
            "NR": 0.1,
            "VT": hc.Signal(1, bounds=(0.1, 4)),
            "NT": 0.05,
        },
        inputs={"F1": flow, "F2": flow},
        disturbances={"A0": 1.0},
        parameters={"k": check_positive(rate_constant, "rate_constant")},
        outputs={"VR": 0, "AR": fraction, "NR": 0, "VT": 0, "AT": fraction, "NT": 0},
    )
    economics = hc.Economics(
        profit=lambda v: -(v.feed_price * v.F1 + v.VR), prices={"feed_price": feed_price}
    )
    nearly_empty = {"VR": 0.01, "NR": 0.01 * 0.05, "VT": 0.1, "NT": 0.1 * 0.05, "F1": 0, "F2": 0}
    return hc.SimulatedPlant(model, economics=economics, initial=nearly_empty)


def column_tank(*, volatility: float = 1.5, feed_price: float = 5.0) -> hc.SimulatedPlant:
    """Return a binary column whose bottoms B fill a tank with holdup MT.

    The inputs are the feed F, the boil-up V and the reflux L. The light fractions are x1 at the
    bottom, x10 in the drum and xT in the tank, which holds NT of it. The column starts at the
    cheapest steady state that makes B = 0.5 at x1 = 0.2. Every number is assumed.

    Args:
        volatility: The constant relative volatility.
        feed_price: w, the cost of feed over the cost of steam.
    """
    flows = {"F": 1.0, "V": 3.0, "L": 2.5}
    declarations: dict[str, Any] = {
        "inputs": {name: hc.Signal(flow, bounds=(0, 10)) for name, flow in flows.items()},
        "disturbances": {"xF": 0.5},
        "parameters": {"alpha": check_positive(volatility, "volatility"), "M": 0.01},
    }
    profile = {f"x{i}": 0.14 + 0.06 * i for i in range(1, _COMPARTMENTS + 1)}
    economics = hc.Economics(
        profit=lambda v: -(v.feed_price * v.F + v.V),
        prices={"feed_price": feed_price},
        derived={"B": lambda v: v.L + v.F - v.V, "D": lambda v: v.V - v.L},
        limits={"B": (0, None), "D": (0, None)},
    )
    column = hc.Model(_column, states=profile, **declarations)
    demand = economics.replace(limits={"B": (0.5, 0.5), "x1": (0.2, 0.2)})
    cheapest = SteadyProblem(column, demand).solve()
    if not cheapest.status.usable:
        raise hc.SetupError(f"With volatility={volatility:g} the column cannot make x1 = 0.2.")

    def equations(v: Values) -> dict[str, Any]:
        bottoms = v.L + v.F - v.V
        return _column(v) | {"MT": bottoms, "NT": bottoms * v.x1, "xT": v.NT / v.MT}

    model = hc.Model(
        equations,
        states=profile | {"MT": 1.0, "NT": 0.2},
        outputs=["x1", "x10", "MT", "xT", "NT"],
        **declarations,
    ).replace(nominal={name: cheapest.values[name] for name in profile | flows})
    return hc.SimulatedPlant(model, economics=economics, initial={"MT": 0.1, "NT": 0.1 * 0.2})


def _column(v: Values) -> dict[str, Any]:
    """Return each compartment's balance: constant molar overflow, liquid feed, total condenser."""
    x = {i: v[f"x{i}"] for i in range(1, _COMPARTMENTS + 1)}
    gained: dict[int, Any] = dict.fromkeys(x, 0.0)
    for i in range(1, _COMPARTMENTS):
        rising = v.V * v.alpha * x[i] / (1 + (v.alpha - 1) * x[i])
        falling = (v.L + v.F if i < _FEED_TRAY else v.L) * x[i + 1]
        gained[i] += falling - rising
        gained[i + 1] += rising - falling
    gained[1] -= (v.L + v.F - v.V) * x[1]
    gained[_FEED_TRAY] += v.F * v.xF
    gained[_COMPARTMENTS] -= (v.V - v.L) * x[_COMPARTMENTS]
    return {f"x{i}": net / v.M for i, net in gained.items()}
