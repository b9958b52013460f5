"""A sweep as lines, or over two parameters as contours."""

import io
import os
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtdsl.errors import InputError
from rtdsl.files import write_atomically
from rtdsl.output.plots.canvas import LIMIT, NotebookFigure, house_style
from rtdsl.sweep.axes import Axis
from rtdsl.sweep.outcome import heading

FORMATS = (".png", ".svg", ".pdf")
_FAILED: dict[str, Any] = {"marker": "x", "color": LIMIT, "linestyle": "none", "clip_on": False, "zorder": 3}
_REFUTED: dict[str, Any] = _FAILED | {"marker": "o", "markerfacecolor": "none", "markersize": 11}
_MOST_LABELS = 12  # more would crowd the figure


def sweep_figure(
    axes: Sequence[Axis], values: np.ndarray, refuted: np.ndarray, *, label: str, title: str, contour: bool | None
) -> Figure:
    """``values`` has the grid's shape, with NaN where a point failed; ``refuted`` marks what Monte Carlo refutes."""
    varied = [i for i, axis in enumerate(axes) if len(axis.texts) > 1] or [0]
    shape = [values.shape[i] for i in varied]
    axes, values, refuted = [axes[i] for i in varied], values.reshape(shape), refuted.reshape(shape)
    if contour is None:
        contour = len(axes) == 2 and min(shape) >= 3 and not any(isinstance(a.levels[0], str) for a in axes)
    if contour and len(axes) != 2:
        raise InputError(f"a contour plot needs two varied parameters, and this sweep has {len(axes)}")
    with house_style():
        figure = NotebookFigure(figsize=(7, 4.5), dpi=130, layout="constrained")
        panel = figure.add_subplot()
        panel.set_title(title, pad=10)
        (_contours if contour else _lines)(panel, axes, values, refuted, label)
        if 0 < len(panel.get_legend_handles_labels()[1]) <= _MOST_LABELS:
            figure.legend(loc="outside lower center", ncols=3)
    return figure


def require_format(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"cannot write {path}: a plot's name ends in one of {', '.join(FORMATS)}")


def write_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    require_format(path)
    buffer = io.BytesIO()
    with house_style():
        figure.savefig(buffer, format=Path(path).suffix[1:].lower())
    write_atomically(path, buffer.getvalue())


def _lines(panel: Axes, axes: Sequence[Axis], values: np.ndarray, refuted: np.ndarray, label: str) -> None:
    """Along the axis with the most values, with a line for each setting of the others."""
    along = int(np.argmax(values.shape))
    others = [axis for i, axis in enumerate(axes) if i != along]
    x = _positions(panel.xaxis, axes[along])
    rows, marks = (np.moveaxis(array, along, -1).reshape(-1, len(x)) for array in (values, refuted))
    order = np.argsort(x)
    for row, texts in zip(rows, product(*(axis.texts for axis in others)), strict=True):
        name = ", ".join(f"{axis.name} = {text}" for axis, text in zip(others, texts, strict=True))
        panel.plot(x[order], row[order], marker="o", markersize=4, label=name or None)
    across = np.broadcast_to(x, rows.shape)
    if (failed := across[np.isnan(rows)]).size:
        panel.plot(failed, np.zeros(failed.size), transform=panel.get_xaxis_transform(), label="no solution", **_FAILED)
    if marks.any():
        panel.plot(across[marks], rows[marks], label="refuted by Monte Carlo", **_REFUTED)
    panel.set_ylabel(label)


def _contours(panel: Axes, axes: Sequence[Axis], values: np.ndarray, refuted: np.ndarray, label: str) -> None:
    x, y = np.meshgrid(_positions(panel.xaxis, axes[0]), _positions(panel.yaxis, axes[1]), indexing="ij")
    order, solved = np.ix_(np.argsort(x[:, 0]), np.argsort(y[0])), np.isfinite(values)
    if solved.any():
        filled = panel.contourf(x[order], y[order], np.ma.masked_invalid(values[order]), levels=12)
        panel.figure.colorbar(filled, label=label)
        dots: dict[str, Any] = {
            "cmap": filled.cmap,
            "norm": filled.norm,
            "edgecolors": "white",
            "linewidths": 0.6,
            "clip_on": False,
        }
        panel.scatter(x[solved], y[solved], c=values[solved], s=22, zorder=3, **dots)
    if not solved.all():
        panel.plot(x[~solved], y[~solved], label="no solution", **_FAILED)
    if refuted.any():
        panel.plot(x[refuted], y[refuted], label="refuted by Monte Carlo", **_REFUTED)


def _positions(ruler: Any, axis: Axis) -> np.ndarray:
    """Where the axis's values lie on the plot's ruler, which this also labels."""
    ruler.set_label_text(heading(axis.name, axis.unit))
    if isinstance(axis.levels[0], float):
        return np.array(axis.levels)
    if isinstance(axis.levels[0], str):
        ruler.set_ticks(range(len(axis.texts)), axis.texts)
        return np.arange(len(axis.texts), dtype=float)
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    ruler.set_major_locator(locator)
    ruler.set_major_formatter(dates.ConciseDateFormatter(locator))
    return np.array(dates.date2num(axis.levels))
