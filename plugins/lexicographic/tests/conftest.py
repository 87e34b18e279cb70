import pytest

import hierarchy_core as hc


@pytest.fixture(scope="session")
def tank():
    """The paper's tank: dx/dt = u, with u in (0, 10) at a price of 1."""
    model = hc.Model(
        lambda v: {"x": v.u}, states=["x"], inputs={"u": hc.Signal(bounds=(0, 10))}, time_unit="h"
    )
    economics = hc.Economics(lambda v: -v.price * v.u, prices={"price": 1.0})
    return hc.SimulatedPlant(model, economics=economics)


@pytest.fixture(scope="session")
def curved_tank(tank):
    """The same tank behind an algebraic equation, which only IPOPT can take."""
    model = hc.Model(
        lambda v: {"x": v.flow, "flow": v.flow**3 + v.flow - v.u**3 - v.u},
        states=["x"],
        algebraics={"flow": hc.Signal(1, bounds=(-1, 11))},
        inputs={"u": hc.Signal(1, bounds=(0, 10))},
    )
    return hc.SimulatedPlant(model, economics=tank.economics)


@pytest.fixture(scope="session", params=["tank", "curved_tank"])
def any_tank(request):
    return request.getfixturevalue(request.param)
