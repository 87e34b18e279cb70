import pytest

from hierarchy_core import testing
from hierarchy_rto import RTO


@pytest.mark.parametrize(
    "options",
    [
        {"window": 5, "tolerances": {"y": 0.5}},
        {"window": 1, "method": "modifier-adaptation"},
        {"window": 1, "targets": "qp", "balances": "model", "noise": {"y": 1}},
    ],
)
def test_conforms(options):
    testing.check_optimizer(RTO(every=4, **options))
