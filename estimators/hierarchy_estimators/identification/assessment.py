"""How far an identified model can be trusted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hierarchy_core.toolkit import Array
from hierarchy_estimators.identification.record import Record
from hierarchy_estimators.identification.result import Identification

_POOR_FIT = 50  # per cent
_SMALL_ERROR = 0.1  # of the output's standard deviation
_LARGEST_ERROR = 0.25  # of the output's strongest effect


def fit_table(record: Record, simulated: Array, fitted: int) -> pd.DataFrame:
    """Return each output's fit and RMSE on the held-out rows, and its fit on the others."""
    measured = record.unscaled(record.y, record.outputs)
    errors = measured - record.unscaled(simulated, record.outputs)

    def judged(rows: slice) -> tuple[pd.Series, pd.Series]:
        rmse, spread = (errors.iloc[rows] ** 2).mean() ** 0.5, measured.iloc[rows].std(ddof=0)
        return 100 * (1 - rmse / spread.where(spread > 0)), rmse

    fit, rmse = judged(slice(fitted, None))
    table = pd.DataFrame({"fit": fit, "rmse": rmse, "training_fit": judged(slice(fitted))[0]})
    return table.rename_axis("output")


def doubts(result: Identification, training: Record) -> Iterator[str]:
    """Yield a sentence for each reason to distrust the model."""
    for name, row in result.fit.iterrows():
        fit, rows = (row["fit"], "held-out") if result.held_out else (row["training_fit"], "fitted")
        if np.isnan(fit):
            yield f"The model of {name!r} is untested: the held-out rows show no change in it."
        # Rows at rest have little to explain, so their fit is low even if the error is small.
        elif fit < _POOR_FIT and not row["rmse"] < _SMALL_ERROR * training.spread[name]:
            advice = _advice(result, name, training.inputs)
            yield f"The model of {name!r} is poor: it fits the {rows} rows by {fit:.0f} %. {advice}"
    poles, dt = result.model.poles, result.model.dt
    rates = np.log(np.abs(poles)) / dt if dt else poles.real
    unit, duration = training.time_unit or "time units", len(training) * training.dt
    slowest = rates.max(initial=-np.inf)
    if slowest > 0:
        yield (
            f"The model is unstable: left alone, a deviation doubles in {np.log(2) / slowest:.3g} "
            f"{unit}. Its fit is that of its bounded response, as it cannot run free."
        )
    elif slowest > -2 / duration:
        yield (
            f"The slowest time constant is {-1 / slowest:.4g} {unit}, and the fitted data lasts "
            f"{duration:.4g}. The plant may integrate; if not, its gains need a longer test."
        )
    for output in training.outputs:
        effects = result.gains.loc[output].abs().mul(training.spread[training.inputs], axis=0)
        vague = effects.index[effects["error"] > _LARGEST_ERROR * effects["gain"].max()].tolist()
        if not effects["gain"].any():
            yield f"No input has a clear effect on {output!r}, so the model holds it constant."
        elif vague:
            yield (
                f"The gains from {vague} to {output!r} are uncertain. Test for longer, with larger "
                "moves of each input on its own."
            )


def _advice(result: Identification, output: str, inputs: list[str]) -> str:
    """Return what to try for an output that is poorly explained."""
    changes = result.data[inputs].assign(**{output: result.data[output] - result.simulated[output]})
    together = changes.diff().corr().loc[inputs, output].abs().fillna(0)
    if together.max() > 0.7:
        return (
            f"It moves in the same row as {together.idxmax()!r}. Unless that is feedback, it "
            "responds within a sample: delay its column by one row."
        )
    return "Look in the plot for a disturbance, a missing input or too small a test."
