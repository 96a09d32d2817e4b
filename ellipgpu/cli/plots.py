"""Residual histories as pictures."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..extras import require
from ..io.output import atomic
from ..io.sources import printable
from .inputs import check_output
from .runs import TimedSolve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def check(arguments: argparse.Namespace) -> None:
    """Make sure of Matplotlib and of the file before the work begins."""
    if arguments.plot:
        require("matplotlib.figure", "plot", "--plot")
        check_output(arguments, arguments.plot, (".png", ".svg", ".pdf"))


def draw(path: str, title: str, runs: list[TimedSolve]) -> None:
    try:
        with atomic(path) as file:
            _figure(title, runs).savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)
    except Exception as error:  # Matplotlib's errors are of many kinds
        raise ValueError(f"cannot draw {path}: {error}") from None


def _figure(title: str, runs: list[TimedSolve]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    costs = [max(1, run.solution.matvecs) for run in runs]
    lowest, highest = math.inf, 0.0
    for run in runs:
        trace = np.array(run.trace).reshape(-1, 3)
        trace = trace[trace[:, 2] > 0]
        M = run.solution.preconditioner
        label, marker = run.label + f" ({M})" * bool(M), "." if len(trace) < 30 else None
        depth = 2 + 1 / max(1, run.solution.matvecs)  # the quickest on top
        # The line is the best residual so far. A spiky method's own would hide the others.
        best = np.minimum.accumulate(trace[:, 2])
        lowest, highest = min(lowest, *best[-1:], math.inf), max(highest, *best[:1], 0.0)
        for k, panel in enumerate(panels):
            (line,) = panel.plot(trace[:, k], best, label=label, marker=marker, zorder=depth)
            panel.plot(trace[:, k], trace[:, 2], color=line.get_color(), alpha=0.12, zorder=1)
    for panel, label in zip(panels, ("products with A", "seconds"), strict=True):
        # On a linear axis, the slowest method would squeeze all the others into the margin.
        if max(costs) > 20 * min(costs):
            _log_from_zero(panel)
        panel.set(xlabel=label, yscale="log")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("‖b − Ax‖, the least so far")
    if lowest <= highest < math.inf:
        panels[0].set_ylim(lowest / 3, highest * 10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(printable(Path(title).name), parse_math=False)
    return figure


def _log_from_zero(panel: "Axes") -> None:
    """A plain logarithmic axis has no place for the first residual, which is at zero."""
    steps = (x for line in panel.lines for x in np.asarray(line.get_xdata()) if x > 0)
    decade = math.floor(math.log10(min(steps, default=1)))
    panel.set_xscale("symlog", linthresh=10.0**decade, linscale=0.5)
    panel.set_xlim(left=0)
