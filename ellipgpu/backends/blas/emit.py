"""Writes a sweep as a Python function of BLAS calls. The step ``s[x] = x + alpha * p`` becomes::

    def bind(v0, v1):
        def program(parameters):
            axpy(v1.data, v0.data, 2500, parameters[0])
            return []
        return program

On short vectors, a loop over a list of such calls would take longer than the calls do.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from ...arrays import DType, HostArray
from ..contract import Program
from ..sweep import Call, Coefficient, Combine, Operand, Row, Sweep, Vector, reads, writes


class Routines(NamedTuple):
    """SciPy's BLAS, whose calls cost a third of what NumPy's do."""

    axpy: Callable[..., HostArray]
    scal: Callable[[float, HostArray], HostArray]
    copy: Callable[[HostArray, HostArray], HostArray]
    asum: Callable[[HostArray], float]
    #: It adds up in double precision.
    dot: Callable[[HostArray, HostArray], float]


@cache
def routines(real: DType) -> Routines:
    found = Routines(*get_blas_funcs(Routines._fields, dtype=real))
    return found if real == np.float64 else found._replace(dot=_widened_dot)


def _widened_dot(u: HostArray, v: HostArray) -> float:
    return float(np.einsum("i,i", u, v, dtype=np.float64))


class Listing:
    """A sweep's source."""

    def __init__(self, sweep: Sweep, reals_per_entry: int) -> None:
        self._width = reals_per_entry
        self._names: dict[Operand, str] = {v: f"v{k}" for k, v in enumerate(sweep.operands)}
        arguments = list(self._names.values())
        #: The sizes of the vectors that stand in for temporaries, by name.
        self.spares: dict[str, int] = {}
        self._free: list[str] = []
        self._lines: list[str] = []
        self._write(sweep)
        body = "\n        ".join(self._lines)
        #: `bind` takes the operands, and then the spares.
        self.source = (
            f"def bind({', '.join([*arguments, *self.spares])}):\n"
            f"    def program(parameters):\n        {body}\n"
            "    return program"
        )

    def _write(self, sweep: Sweep) -> None:
        names = self._names
        measured = {v for pair in sweep.pairs for v in pair}
        last_use = {v: step for step in sweep.steps for v in reads(step) if v not in measured}
        for step in sweep.steps:
            for out in writes(step):
                if out not in names:
                    names[out] = self._spare(out.size)
            if isinstance(step, Combine):
                self._combine(step)
            else:
                linear, source, target = names[step.linear], names[step.v], names[step.out]
                if isinstance(step, Call):
                    self._lines.append(f"{linear}.action({target}, {source})")
                else:
                    self._lines.append(f"{linear}.multiply({source}.data, {target}.data)")
            for v in dict.fromkeys(reads(step)):
                if v.temporary and last_use.get(v) is step:
                    self._free.append(names[v])
        for k, (u, v) in enumerate(sweep.pairs):
            self._lines.append(f"sum{k} = dot({names[u]}.data, {names[v]}.data)")
        batch = ", ".join(f"sum{k}" for k in sweep.batch)
        self._lines.append(f"return [{batch}]")

    def _spare(self, size: int) -> str:
        for name in self._free:
            if self.spares[name] == size:
                self._free.remove(name)
                return name
        name = f"spare{len(self.spares)}"
        self.spares[name] = size
        return name

    def _combine(self, step: Combine) -> None:
        """A result is put aside for as long as its vector's old value is still to be read."""
        aside: dict[Vector, str] = {}
        for k, (out, row) in enumerate(zip(step.outs, step.rows, strict=True)):
            later = [v for other in step.rows[k + 1 :] for _, v in other]
            if out in later or [v for _, v in row].count(out) > 1:
                aside[out] = self._spare(out.size)
            self._sum(row, aside.get(out, self._names[out]), out.size * self._width)
        for out, name in aside.items():
            self._lines.append(f"copy({name}.data, {self._names[out]}.data)")
            self._free.append(name)

    def _sum(self, row: Row, target: str, length: int) -> None:
        """Begin with the target's own term, or else with one that needs only copying."""
        terms = [(number, self._names[v]) for number, v in row]
        terms.sort(key=lambda term: (term[1] != target, term[0].sign != 1))
        (number, source), *rest = terms
        if number.sign == 1:
            if source != target:
                self._lines.append(f"copy({source}.data, {target}.data)")
        elif source == target:
            self._lines.append(f"scal({_text(number)}, {target}.data)")
        else:
            self._lines.append(f"multiply({source}.data, {_text(number)}, {target}.data)")
        for number, source in rest:
            self._lines.append(f"axpy({source}.data, {target}.data, {length}, {_text(number)})")


def _text(number: Coefficient) -> str:
    factor = repr(float(number.factor))
    if number.parameter is None:
        return factor
    parameter = f"parameters[{number.parameter}]"
    return parameter if number.factor == 1 else f"{factor} * {parameter}"


@lru_cache(256)
def binder(source: str, real: DType) -> Callable[..., Program]:
    """Return a listing's `bind`, for arrays of this precision."""
    scope: dict[str, Any] = routines(real)._asdict()
    scope |= {"multiply": np.multiply, "inf": np.inf, "nan": np.nan}
    exec(compile(source, "<sweep>", "exec"), scope)
    return scope["bind"]
