import numpy as np
import pytest

import hierarchy_core as hc
from hierarchy_estimators.identification import prbs


def test_a_whole_period_has_the_autocorrelation_of_a_maximum_length_sequence():
    u = prbs({"u": (-1, 1)}, steps=127)["u"].to_numpy()
    assert [u @ np.roll(u, lag) for lag in range(127)] == [127] + [-1] * 126


@pytest.mark.parametrize("seed", range(3))
def test_levels_hold_and_independence(seed):
    test = prbs({"a": (0.1, 0.3), "b": (50, 60), "c": (-1, 0)}, steps=998, hold=5, dt=2, seed=seed)
    assert list(test.index[[0, -1]]) == [0, 2 * 997]
    assert set(test["a"]) == {0.1, 0.3}
    assert not (np.flatnonzero(test["b"].diff().fillna(0)) % 5).any()
    assert np.abs(test.corr() - np.eye(3)).max().max() < 0.1


@pytest.mark.parametrize(
    ("levels", "message"),
    [({"u": (1, 1)}, "two values"), ({"u": 1}, "pair"), ({"u": (0, 1)}, "at least 70 steps")],
)
def test_mistakes_are_named(levels, message):
    with pytest.raises(hc.SetupError, match=message):
        prbs(levels, steps=50, hold=10)
