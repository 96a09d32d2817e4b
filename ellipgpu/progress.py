"""A progress bar that counts digits gained."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, TypeAlias

from .controls import Controls
from .forks import UNFORKED

if TYPE_CHECKING:
    from rich.progress import Progress

#: Shows the bar's new state: at once, or else when the next drawing is due.
Redraw: TypeAlias = Callable[[bool], None]


@contextmanager
def progress_bar(
    label: str, shown: bool, controls: Controls, *, transient: bool = False
) -> Iterator[Controls]:
    """Draw on standard error or in a notebook. Yield controls whose observer and narrator do so."""
    if not shown:
        yield controls
        return
    with UNFORKED:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (label, BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn())
    console = Console(stderr=True)
    bar = Progress(*columns, console=console, redirect_stdout=False, transient=transient)
    task, worst = bar.add_task("setting up", total=1.0), 0.0
    with (_in_notebook if console.is_jupyter else _in_terminal)(bar) as redraw:

        def observer(iteration: int, products: int, residual: float, tolerance: float) -> None:
            nonlocal worst
            worst = residual if iteration == 1 else max(worst, residual)
            goal = tolerance or worst * 1e-16
            done = math.log(worst / residual) / math.log(worst / goal) if residual > goal else 1.0
            text = f"iteration {iteration:,}, residual {residual:.1e}"
            bar.update(task, completed=done, description=text)
            redraw(False)
            if controls.observer is not None:
                controls.observer(iteration, products, residual, tolerance)

        def narrate(words: str) -> None:
            bar.update(task, description=words)
            redraw(True)

        yield replace(controls, observer=observer, narrate=narrate)


@contextmanager
def _in_terminal(bar: "Progress") -> Iterator[Redraw]:
    """Rich redraws the bar by itself, ten times a second."""
    with bar:
        yield lambda at_once: bar.refresh() if at_once else None


@contextmanager
def _in_notebook(bar: "Progress") -> Iterator[Redraw]:
    """Rich's own drawing needs ipywidgets, so this updates one of IPython's plain displays."""
    with UNFORKED:
        display = import_module("IPython.display").display
    output, due = display(bar, display_id=True), 0.0

    def redraw(at_once: bool) -> None:
        nonlocal due
        if at_once or time.monotonic() >= due:
            output.update(bar)
            due = time.monotonic() + 0.1

    try:
        yield redraw
    finally:
        redraw(True)
