"""A progress bar that counts digits gained."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from .controls import Controls
from .forks import UNFORKED


@contextmanager
def progress_bar(
    label: str, shown: bool, controls: Controls, *, transient: bool = False
) -> Iterator[Controls]:
    """Draw on standard error. Yield the controls, with an observer and a narrator for the bar."""
    if not shown:
        yield controls
        return
    with UNFORKED:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (label, BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, redirect_stdout=False, transient=transient) as bar:
        task, worst = bar.add_task("setting up", total=1.0), 0.0

        def observer(iteration: int, products: int, residual: float, tolerance: float) -> None:
            nonlocal worst
            worst = residual if iteration == 1 else max(worst, residual)
            goal = tolerance or worst * 1e-16
            done = math.log(worst / residual) / math.log(worst / goal) if residual > goal else 1.0
            text = f"iteration {iteration:,}, residual {residual:.1e}"
            bar.update(task, completed=done, description=text)
            if controls.observer is not None:
                controls.observer(iteration, products, residual, tolerance)

        def narrate(words: str) -> None:
            bar.update(task, description=words, refresh=True)

        yield replace(controls, observer=observer, narrate=narrate)
