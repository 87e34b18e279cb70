"""The thesis's cases, against its published figures and an independent calculation."""

import pytest

import hierarchy_core as hc


@pytest.mark.parametrize(
    ("name", "options", "first_plan", "rigorous", "open_loop"),
    [
        ("siso-tuning", {"move_weight": 1}, 190.55, 190.2, 179.3),
        ("siso-tuning", {}, 178.51, 180.6, 148.9),
        ("siso-mismatch", {}, None, 455.2, 388.0),
        ("siso-delay", {}, 428.00, 428.5, 408.5),
    ],
)
def test_single_loops_earn_the_calculated_profits(name, options, first_plan, rigorous, open_loop):
    findings = hc.study(name, **options)
    assert findings.rows["profit"].tolist() == pytest.approx([rigorous, open_loop], rel=1e-3)
    assert findings.rows.loc["rigorous", "violation"] == 0
    if first_plan:
        assert findings.results["rigorous"].plans[0].objective == pytest.approx(
            first_plan, abs=0.01
        )


def test_only_open_loop_breaks_the_limit_of_the_inverse_response():
    rows = hc.study("siso-inverse").rows
    assert rows.loc["rigorous", "profit"] == pytest.approx(152.4, rel=1e-3)
    assert rows.loc["rigorous", "violation"] == 0
    # From a separate statement of eq. 2.5, by single shooting.
    opened = rows.loc["open-loop", ["profit", "lowest_y"]].tolist()
    assert opened == pytest.approx([137.068, -0.3336], rel=1e-3)


def test_miso_ranks_the_predictions_as_published():
    findings = hc.study("miso")
    profit, loss = findings.rows["profit"], findings.rows["loss_percent"]
    assert findings.results["rigorous"].plans[0].objective == pytest.approx(19_405, rel=1e-3)
    assert profit[["rigorous", "open-loop"]].tolist() == pytest.approx(
        [11_880.8, 11_019.2], rel=1e-3
    )
    assert loss[["hybrid", "hybrid-clipping"]].max() < 1
    assert loss["bilevel"] < 5
    assert profit.idxmin() == "open-loop"
    assert not findings.rows["failures"].any()


def test_polystyrene_stays_on_grade_and_gains_from_preview():
    rows = hc.study("polystyrene-grades").rows
    assert rows.loc["rigorous", ["hours_on_a", "hours_on_b"]].min() >= 45
    assert abs(rows.loc["hybrid", "loss_percent"]) < 1
    assert rows.loc["preview", "profit"] > rows.loc["rigorous", "profit"]
    assert not rows["failures"].any()


def test_nonlinear_prediction_earns_more_than_linear():
    rows = hc.study("polystyrene-nonlinear").rows
    assert rows.loc["nonlinear", "profit"] > 1.05 * rows.loc["linear", "profit"]
    assert rows.loc["economic-nmpc", "hours_on_grade"] >= 45
    assert not rows["failures"].any()


def test_two_reactors():
    findings = hc.study("two-cstr")
    rows, published = findings.rows, findings.published
    for row in "decentralized", "conservative", "aggressive":
        for figure, share in ("profit", 0.002), ("sse", 0.08), ("scv", 0.05):
            assert rows.loc[row, figure] == pytest.approx(published.loc[row, figure], rel=share)
    assert rows.loc["coordinated", "loss_percent"] < 1
    assert rows.loc["coordinated", "scv"] < 1.5
    assert findings.results["coordinated"].frame["q2"].max() < 0.801
