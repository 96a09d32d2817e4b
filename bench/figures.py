"""The manual's pictures of one ME step, of `compare` and of a recovered conductivity."""

import argparse
import importlib.util
import re
from pathlib import Path
from typing import Any

import numpy as np

import ellipgpu
from ellipgpu import cli


def run(arguments: argparse.Namespace) -> None:
    me_step(arguments.out)
    comparison(arguments.out, 400 if arguments.quick else 40_000)
    if importlib.util.find_spec("torch"):
        conductivity(arguments.out)


def comparison(folder: Path, n: int) -> None:
    problem = f"--problem poisson-2d -n {n} --methods auto,cme,cg,me,bb-short,nesterov"
    cli.main(["compare", *problem.split(), "--plot", str(folder / "compare.png")])


def conductivity(folder: Path) -> None:
    """Run the example as the page has it."""
    from matplotlib.figure import Figure

    page = Path(__file__).parents[1].joinpath("docs/pytorch.md").read_text("utf-8")
    names: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[0], names)
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    panels = figure.subplots(1, 2)
    for panel, name, title in zip(panels, ("truth", "field"), ("true", "recovered"), strict=True):
        picture = panel.imshow(names[name].detach().numpy(), vmin=-1.2, vmax=1.2, cmap="RdBu_r")
        panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(picture, ax=panels, label="log conductivity")
    figure.savefig(folder / "conductivity.png", dpi=100)


def me_step(folder: Path) -> None:
    from matplotlib.figure import Figure

    A, b, x = np.array([[1.0, -0.9], [-0.9, 3.4]]), np.array([0.55, 0.8]), np.array([-2.4, -1.25])
    steps: list[ellipgpu.Iterate] = []
    ellipgpu.solve(A, b, x, method="me", callback=steps.append)
    centre, y = steps[0].x, x - steps[0].t * (A @ x - b)

    figure = Figure(figsize=(7, 4.6), layout="constrained")
    panel = figure.subplots()
    grid = np.stack(np.meshgrid(np.linspace(-3.6, 5.2, 300), np.linspace(-2.3, 3.2, 300)), -1)
    f, level = np.sum(grid @ A * grid, -1) / 2 - grid @ b, x @ A @ x / 2 - b @ x
    panel.contour(*grid.transpose(2, 0, 1), f, 14, colors="0.88", linewidths=0.7)
    panel.contour(*grid.transpose(2, 0, 1), f, [level], colors="C0")
    panel.plot(*np.transpose([x, y]), "--", color="0.4", linewidth=1)
    for start, end, colour, name in (
        (x, x - 0.35 * (A @ x - b), "C3", "−∇f(x)"),
        (y, y - 0.35 * (A @ y - b), "C3", "−∇f(y)"),
        (x, centre, "C2", "α∇f(x) + β∇f(y)"),
    ):
        panel.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "lw": 1.6})
        offset = {"−∇f(x)": (-44, 6), "−∇f(y)": (8, 0)}.get(name, (0, -14))
        panel.annotate(name, (start + end) / 2, offset, textcoords="offset points", color=colour)
    labels = ((x, "x", (-12, -12)), (y, "y = x − t∇f(x)", (-84, 6)), (centre, "centre", (8, -3)))
    for point, name, offset in labels:
        panel.plot(*point, "o", color="black", markersize=5)
        panel.annotate(name, point, offset, textcoords="offset points")
    panel.set(aspect="equal", xticks=[], yticks=[], title="One ME step: the ellipse is f = f(x)")
    figure.savefig(folder / "me-step.png", dpi=110)
