import pytest

import hierarchy_core as hc

MODEL = hc.Model.from_transfer_functions({("y", "u"): ([1], [5, 1])})


class Aim(hc.Optimizer):
    def start(self, context):
        estimator = context.estimator
        assert estimator is None or estimator.model is MODEL

    def step(self, estimate, plan):
        return hc.Plan({"y": 1.0})


class Duck:
    def start(self, context):
        pass

    def step(self, estimate, plan):
        return hc.Move({"u": plan.references["y"]})


class Silent(Duck, hc.Controller):
    pass


class Deaf(Silent):
    def start(self, context):
        self.tracks = ()


@pytest.mark.parametrize("controller", [Duck(), Silent()])
def test_a_controller_that_declares_nothing_may_follow_an_optimizer(controller):
    stack = hc.Stack(MODEL, dt=1, controller=controller, optimizer=Aim())
    assert stack.step({"y": 0}) == {"u": 1}


def test_an_optimizer_that_nothing_follows_is_refused():
    with pytest.raises(hc.SetupError, match="Deaf follows no references"):
        hc.Stack(MODEL, dt=1, controller=Deaf(), optimizer=Aim())


def test_the_layers_above_an_estimator_know_its_model():
    estimator = hc.estimator("kalman")
    hc.Stack(MODEL, dt=1, controller=Duck(), optimizer=Aim(), estimator=estimator)
    assert estimator.model is None
