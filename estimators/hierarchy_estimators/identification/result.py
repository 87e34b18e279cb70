"""What ``identify`` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

import hierarchy_core as hc

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """A model from plant data, and the evidence for it. Printing it gives a summary.

    Attributes:
        model: The model in engineering units. Its nominal values are a steady state at the
            operating point of the test. It has no bounds: add them with ``replace``.
        method: "transfer-functions" or "state-space".
        fit: By output: ``fit`` and ``rmse`` of a free run on the held-out rows, and
            ``training_fit`` on the rest. A fit is 100 (1 - RMSE / standard deviation).
        gains: By (output, input): the steady-state ``gain`` and its standard ``error``.
        data: The samples that were used, evenly spaced.
        simulated: The model's outputs at those samples.
        held_out: How many of the last samples were kept from the fitting.
        warnings: The reasons, if any, to distrust the model.
    """

    model: hc.LinearModel
    method: str
    fit: pd.DataFrame
    gains: pd.DataFrame
    data: pd.DataFrame
    simulated: pd.DataFrame
    held_out: int
    warnings: tuple[str, ...] = ()

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the data with the model's free run, and its step responses.

        Args:
            figure: An empty figure to draw on. By default a new one from pyplot.
        """
        from hierarchy_estimators.identification.plots import draw

        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        return draw(figure, self)

    def __repr__(self) -> str:
        model = self.model
        timing = f"dt = {model.dt:g}" if model.dt else "continuous"
        timing += f", time in {model.time_unit}" if model.time_unit else ""
        fit = self.fit.rename(columns={"fit": "held-out fit %", "training_fit": "training fit %"})
        lines = [
            f"{self.method}, order {len(model.states)}, {timing}",
            f"{len(self.data) - self.held_out} samples fitted, {self.held_out} held out",
            "",
            fit.dropna(axis=1, how="all").rename_axis(None).to_string(float_format="{:.3g}".format),
            "",
            self.gains.to_string(formatters={"gain": "{:.4g}".format, "error": "{:.2g}".format}),
        ]
        return "\n".join([*lines, *(f"Warning: {doubt}" for doubt in self.warnings)])
