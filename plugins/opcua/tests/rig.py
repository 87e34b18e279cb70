"""The plant that the tests serve and a stack for it. Run as a script, it controls until killed."""

import sys

import hierarchy_core as hc


def plant(*, start=0.2, noise=0.0):
    model = hc.Model.from_transfer_functions(
        {("y", "u"): ([1], [5, 1]), ("y", "spare"): ([0.1], [2, 1]), ("lab", "u"): ([1], [3, 1])},
        signals={"lab": hc.Signal(interval=3)},
        bounds={"u": (0, 1.2), "spare": (0, 1)},
        time_unit="min",
    )
    economics = hc.Economics(lambda v: 2 * v.y - v.u**2, limits={"y": (0, 0.9)})
    return hc.SimulatedPlant(model, economics=economics, initial={"u": start}, noise={"y": noise})


class Creep(hc.Controller):
    """An integral controller on a filtered error, so that it has a memory to lose."""

    name, inputs, tracks = "creep", ("u",), ("y",)

    def start(self, context):
        self.move_limits = {"u": 0.1}

    def initialize(self, estimate):
        self.memory = {"error": 0.0}

    def step(self, estimate, plan):
        error = plan.reference("y", estimate.time, range(1))[0] - estimate.values["y"]
        self.memory = {"error": 0.7 * self.memory["error"] + 0.3 * error}
        return hc.Move({"u": min(estimate.values["u"] + 0.1 * self.memory["error"], 1.2)})


class Ramp(hc.Optimizer):
    name, every = "ramp", 4

    def start(self, context):
        pass

    def step(self, estimate, plan):
        return hc.Plan({"y": [min(estimate.values["y"] + 0.2 * k, 1.0) for k in (1, 2, 3)]})


def stack(plant, **options):
    return hc.Stack(plant, dt=1, controller=Creep(), setpoints={"y": 1.0}, **options)


if __name__ == "__main__":
    url, log = sys.argv[1:]
    live = hc.plant(
        "opcua",
        url=url,
        model=plant(),
        write=True,
        heartbeat="ns=2;s=_heartbeat",
        speed=600,
        timeout=30,
    )
    stack(live).run(None, log=log, resume=True)
