"""Residual histories as pictures."""

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..extras import require
from .inputs import open_output
from .runs import Run


def reserve(stack: ExitStack, arguments: argparse.Namespace) -> Callable[[str, list[Run]], None]:
    """Make sure of Matplotlib and of the file before the work begins; return what draws."""
    if not arguments.plot:
        return lambda title, runs: None
    module = require("matplotlib.figure", "plot", "--plot")
    file = open_output(stack, arguments, arguments.plot, (".png", ".svg", ".pdf"))

    def draw(title: str, runs: list[Run]) -> None:
        figure = module.Figure(figsize=(10, 4), layout="constrained")
        panels = figure.subplots(1, 2, sharey=True)
        costs = [max(1, run.solution.matvecs) for run in runs]
        for run in runs:
            trace = np.array(run.trace).reshape(-1, 3)
            trace = trace[trace[:, 2] > 0]
            M = run.solution.preconditioner
            for k, panel in enumerate(panels):
                style: dict[str, object] = {
                    "marker": "." if len(trace) < 30 else None,
                    "linewidth": 1.2,
                }
                style["zorder"] = 2 + 1 / max(1, run.solution.matvecs)  # the quickest on top
                panel.plot(trace[:, k], trace[:, 2], label=run.label + f" ({M})" * bool(M), **style)
        for panel, label in zip(panels, ("products with A", "seconds"), strict=True):
            # On a linear axis, the slowest method would squeeze all the others into the margin.
            scale = "log" if max(costs) > 20 * min(costs) else "linear"
            panel.set(xlabel=label, xscale=scale, yscale="log")
            panel.grid(alpha=0.3)
        panels[0].set_ylabel("‖b − Ax‖")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
        figure.suptitle(Path(title).name, parse_math=False)
        figure.savefig(file, format=Path(arguments.plot).suffix[1:].lower(), dpi=110)

    return draw
