"""Two reactors under centralized, coordinated and decentralized MPC: section 5.3 of the thesis."""

from typing import Any

import hierarchy_core as hc
from hierarchy_cl_drto import ClosedLoopDRTO
from hierarchy_coordinator import Coordinator

_TARGETS = {"T1": 352, "T2": 352, "Q1c": 30, "qmf": 0.1603}
_PUBLISHED = {
    "centralized": {"profit": 11_954, "scv": 0.87},
    "coordinated": {"profit": 11_898, "scv": 0.40},
    "tracking": {"profit": 11_883, "sse": 8.52, "scv": 0.94},
    "decentralized": {"profit": 11_610, "sse": 8.47, "scv": 15.35},
    "conservative": {"profit": 11_082, "sse": 7.21, "scv": 9.66},
    "aggressive": {"profit": 11_898, "sse": 10.26, "scv": 16.76},
}
_NOTES = [
    "Profit is over 81 samples, as the published figures imply: one at the nominal point, then the "
    "80 steps. sse sums the squared distances of T1 and T2 from 352 K, and scv their excess over it.",
    "Corrections: the heat of reaction is +5 r, not -5 r / V; eq. 5.7 is maximised; and the feed "
    "temperature rises by 2 K in both feeds, although the text says that it falls.",
    "The decentralized controllers cannot see the limit q1f + qmf <= 0.8, and break it.",
]


def two_cstr(
    *, prediction: Any = "rigorous", nonlinear: bool = False, steps: int = 80
) -> hc.Findings:
    """Hold two reactors at their temperature limit, through a step in feed temperature at 39 s.

    Args:
        prediction: "rigorous", "hybrid", or the thesis's "bilevel".
        nonlinear: Predict with the nonlinear model. The thesis uses its linearisation.
        steps: The seconds to run.
    """
    reactors = hc.plant("two-cstr")
    model, economics = reactors.model, reactors.economics
    plant = hc.SimulatedPlant(model, disturbances={"Tf": hc.Schedule({0: 300, 39: 302})})
    believed = model if nonlinear else model.linearize()
    plan: dict[str, Any] = {"horizon": 80, "every": 4, "prediction": prediction, "model": believed}

    def local(*, cooling_weight: float = 10, feed_weight: float = 300) -> dict[str, hc.Controller]:
        first = model.submodel(inputs=["q1f", "Q1c"], outputs=["T1"], states=["C1", "T1"])
        second = model.submodel(inputs=["qmf", "Q2c"], outputs=["T2"], states=["C2", "T2"])
        return {
            "first": _mpc({"T1": 2}, {"q1f": 800, "Q1c": cooling_weight}, {"Q1c": 200}, first),
            "second": _mpc(
                {"T2": 3}, {"qmf": 800, "Q2c": cooling_weight}, {"qmf": feed_weight}, second
            ),
        }

    move_weights = {"q1f": 800, "Q1c": 15, "qmf": 700, "Q2c": 5}
    central = _mpc({"T1": 4, "T2": 1}, move_weights, {"Q1c": 200, "qmf": 300}, model)
    tracker = Coordinator(
        **plan, targets=_TARGETS, target_weights={"T1": 1, "T2": 1, "Q1c": 1, "qmf": 1000}
    )
    stack = hc.Stack(plant, economics, dt=1, controller=local(), setpoints=_TARGETS)
    stacks = {
        "centralized": stack.replace(controller=central, optimizer=ClosedLoopDRTO(**plan)),
        "coordinated": stack.replace(
            controller=local(cooling_weight=15), optimizer=Coordinator(**plan)
        ),
        "tracking": stack.replace(optimizer=tracker),
        "decentralized": stack,
        "conservative": stack.replace(controller=local(feed_weight=30)),
        "aggressive": stack.replace(controller=local(feed_weight=900)),
    }
    table = hc.compare(stacks, steps)
    table["profit"] += stack.replace(setpoints=None).run(1).profit
    table["loss_percent"] = 100 * (1 - table["profit"] / table["profit"].iloc[0])
    errors = [result.frame[["T1", "T2"]].iloc[1:] - 352 for result in table.results.values()]
    table.insert(2, "sse", [(error**2).sum(axis=None) for error in errors])
    table.insert(3, "scv", [error.clip(lower=0).sum(axis=None) for error in errors])
    return hc.Findings(table, published=_PUBLISHED, notes=_NOTES)


def _mpc(outputs: Any, moves: Any, inputs: Any, model: hc.Model) -> hc.Controller:
    weights = {"output_weights": outputs, "move_weights": moves, "input_weights": inputs}
    return hc.controller("mpc", horizon=40, moves=2, model=model, **weights)
