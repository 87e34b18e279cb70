"""The command ``hierarchy identify``. It imports what is heavy only when it runs."""

import io
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option
from typer.core import TyperCommand

import hierarchy_core as hc

if TYPE_CHECKING:
    from hierarchy_estimators.identification.result import Identification

_LISTS = ("--inputs", "--outputs", "--disturbances", "--missing")
_PICTURES = (".png", ".svg", ".pdf")


class _SeveralNames(TyperCommand):
    """Lets several names follow one flag, by repeating the flag before each."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        flag = ""
        for word in args:
            if word.startswith("-") and not word[1:2].isdigit():
                flag = word.partition("=")[0]
            elif flag in _LISTS and spread[-1] != flag:
                spread.append(flag)
            spread.append(word)
        return super().parse_args(ctx, spread)


def identify_command(
    data: Annotated[
        Path, typer.Argument(help="A CSV, text, xlsx or Parquet file. It comes first.")
    ],
    inputs: Annotated[list[str], Option(metavar="NAME...", help="What a controller will move.")],
    outputs: Annotated[list[str], Option(metavar="NAME...", help="What the model explains.")],
    disturbances: Annotated[
        list[str] | None, Option(metavar="NAME...", help="Measured, but moved by no controller.")
    ] = None,
    save: Annotated[
        Path | None, Option("-o", "--save", help="Write the model to this file.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Write a picture: PNG, SVG or PDF.")] = None,
    method: Annotated[str, Option(help="auto, state-space or transfer-functions.")] = "auto",
    order: Annotated[int | None, Option(help="By default it is chosen.")] = None,
    dt: Annotated[float | None, Option(help="The sample time, by default the data's.")] = None,
    time_unit: Annotated[str | None, Option(help="The model's: ms, s, min, h or d.")] = None,
    validation: Annotated[float, Option(help="The share of the data to hold out.")] = 0.25,
    keep_spikes: Annotated[bool, Option("--keep-spikes", help="Believe far outliers.")] = False,
    time: Annotated[str | None, Option(help="The file's time column, or False.")] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="The order in its dates.")
    ] = None,
    decimal: Annotated[str | None, Option(help="Its decimal mark.")] = None,
    header: Annotated[int | None, Option(help="Its line of names, or 0 for none.")] = None,
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, Option(help="The encoding of a text file.")] = None,
    missing: Annotated[
        list[str] | None, Option(metavar="WORD...", help="What stands for a missing reading.")
    ] = None,
    max_bytes: Annotated[int | None, Option(help="Raise the limit on the file's size.")] = None,
) -> None:
    """Identify a linear model from a file of plant data."""
    from hierarchy_estimators.identification.procedure import identify

    _check_targets(data, save, plot)
    reading: dict[str, Any] = {
        "time": False if time == "False" else time,
        "day_first": day_first,
        "decimal": decimal,
        "header": header,
        "sheet": sheet,
        "encoding": encoding,
        "missing": missing,
        "max_bytes": max_bytes,
    }
    with warnings.catch_warnings():
        # Each is printed: among the notes on the file, or in the summary.
        warnings.simplefilter("ignore", hc.HierarchyWarning)
        try:
            frame = hc.read_data(data, **{k: v for k, v in reading.items() if v is not None})
        except hc.SetupError as error:
            raise hc.SetupError(_with_flags(str(error), reading)) from None
        print(f"Read {len(frame)} rows of {frame.shape[1]} signals from {data}.")
        for note in frame.attrs["notes"]:
            print(f"  {_with_flags(note, reading)}")
        result = identify(
            frame,
            inputs=_names(inputs, frame.columns),
            outputs=_names(outputs, frame.columns),
            disturbances=_names(disturbances or [], frame.columns),
            method=method,  # type: ignore[arg-type]
            order=order,
            dt=dt,
            time_unit=time_unit,
            validation=validation,
            keep_spikes=keep_spikes,
        )
    print(f"\n{result}".replace("keep_spikes", "--keep-spikes"))
    if save:
        result.model.save(save)
        print(f"Wrote {save}")
    if plot:
        _write_plot(result, plot)
        print(f"Wrote {plot}")


identify_command.command_class = _SeveralNames  # type: ignore[attr-defined]


def _check_targets(data: Path, save: Path | None, plot: Path | None) -> None:
    if plot and plot.suffix.lower() not in _PICTURES:
        raise hc.SetupError(f"--plot {plot} must end in one of {', '.join(_PICTURES)}.")
    paths = [path.resolve() for path in (data, save, plot) if path]
    if len(set(paths)) < len(paths):
        raise hc.SetupError("The data, the model and the plot each need a file of their own.")


def _names(words: list[str], columns: Collection[str]) -> list[str]:
    """Return the names in a flag's words, which may be split by commas or, unquoted, by spaces."""
    parts = [
        part.strip() for word in words for part in ([word] if word in columns else word.split(","))
    ]
    parts, names = [part for part in parts if part], []
    while parts:
        counts = (n for n in range(1, len(parts) + 1) if " ".join(parts[:n]) in columns)
        count = next(counts, 1)
        names.append(" ".join(parts[:count]))
        parts = parts[count:]
    return names


def _with_flags(message: str, options: Collection[str]) -> str:
    """Return a message from the reader, with its options spelt as on the command line."""
    message = message.replace("day_first=True", "--day-first").replace(
        "day_first=False", "--month-first"
    )
    message = message.replace("day_first=", "--day-first or --month-first")
    for name in options:
        flag = f" --{name.replace('_', '-')}"
        message = message.replace(f" {name}= ", f"{flag} ").replace(f" {name}=.", f"{flag}.")
        message = message.replace(f" {name}=", f"{flag}=")
    return message.replace("max_bytes", "--max-bytes")


def _write_plot(result: "Identification", path: Path) -> None:
    from matplotlib.figure import Figure

    from hierarchy_core.toolkit import write_atomically

    picture = io.BytesIO()
    result.plot(Figure()).savefig(picture, format=path.suffix[1:].lower())
    write_atomically(path, picture.getvalue())
