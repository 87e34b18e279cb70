import pytest

import hierarchy_core as hc


@pytest.fixture(scope="session")
def plant():
    """Return a plant whose optimum is u = min(d, 1) and w = 2 u + d, with d unmeasured.

    While u is at its bound, the shadow price is 2 (d - 1).
    """
    model = hc.Model(
        lambda v: {"a": v.u - v.a, "b": v.w - v.b, "c": v.d + v.u - v.c},
        states={"a": 1, "b": 3.5, "c": 2.5},
        inputs={"u": hc.Signal(1, bounds=(-5, 1)), "w": 3.5},
        disturbances={"d": 1.5},
    )
    economics = hc.Economics(lambda v: -((v.a - v.d) ** 2) - (v.b - 2 * v.a - v.d) ** 2)
    return hc.SimulatedPlant(model, economics=economics)
