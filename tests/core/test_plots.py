import dataclasses
import math

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import hierarchy_core as hc
from hierarchy_core.display.tables import format_number
from hierarchy_core.testing.fixtures import Gentle


@pytest.fixture
def stack():
    model = hc.Model.from_transfer_functions(
        {("y", "u"): ([1], [2, 1])},
        signals={"y": hc.Signal(unit="K")},
        bounds={"u": (0, 1.2)},
        time_unit="min",
    )
    economics = hc.Economics(
        lambda v: hc.in_band(v.y, 0.8, 1.1, sharpness=10), limits={"y": (-1000, 1.05)}
    )
    yield hc.Stack(model, economics, dt=1, controller=Gentle(), setpoints={"y": 1, "u": 1})
    pyplot.close("all")


def test_a_run_shows_references_limits_bands_bounds_and_profit(stack):
    result = stack.run(40)
    output, moved, profit = result.plot().axes
    assert [each.get_ylabel() for each in (output, moved, profit)] == [
        "y (K)",
        "u",
        "cumulative profit",
    ]
    assert profit.get_xlabel() == "time (min)"
    np.testing.assert_array_equal(output.lines[0].get_ydata(), result.frame["y"])
    # The reference and the high limit. The far-off low limit would flatten the curve.
    assert [line.get_ydata()[0] for line in output.lines[1:]] == [1, 1.05]
    assert set(output.collections[0].get_paths()[0].vertices[:, 1]) == {0.8, 1.1}
    assert [line.get_ydata()[0] for line in moved.lines[1:]] == [1, 0, 1.2]
    assert moved.lines[0].get_drawstyle() == "steps-post"
    assert profit.lines[0].get_ydata()[-1] == pytest.approx(result.profit)


def test_a_comparison_has_a_colour_for_each_run(stack):
    table = hc.compare({"_one": stack, "half": stack.replace(setpoints={"y": 0.5})}, 10)
    figure = table.plot_runs(["y"])
    assert [text.get_text() for text in figure.legends[0].texts][:2] == ["_one", "half"]
    assert len({line.get_color() for line in figure.axes[1].lines}) == 2
    best, worse = table["profit"]
    assert table["loss_percent"].tolist() == [0, pytest.approx(100 * (1 - worse / best))]


def test_advice_is_drawn_beside_its_input(stack):
    result = stack.run(3)
    advised = dataclasses.replace(result, frame=result.frame.assign(**{"u.advice": 0.7}))
    assert "advice" in [text.get_text() for text in advised.plot().legends[0].texts]


def test_a_studys_own_picture_may_hold_mathematics(tmp_path):
    figure = Figure()

    def draw():
        figure.subplots().semilogy([1, 1000])
        return figure

    hc.Findings({"row": {"x": 1}}, plots={"Logarithmic": draw}).report(tmp_path / "a.html")
    assert all(label.get_parse_math() for label in figure.axes[0].get_yticklabels())


def test_a_misspelt_signal_is_refused_before_a_figure_opens(stack):
    with pytest.raises(hc.SetupError, match="Did you mean 'y'"):
        stack.run(1).plot(["Y"])
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (math.nan, ""),
        (-math.inf, "-inf"),
        (-0.0, "0"),
        (12345.678, "12,345.7"),
        (1234567.8, "1,234,568"),
        (0.0123456, "0.012346"),
        (0.00123456, "0.0012346"),
        (1.234e-7, "1.23e-07"),
    ],
)
def test_numbers_keep_about_five_digits(value, text):
    assert format_number(value) == text
