"""The caller's arguments, checked, and b split into its columns."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .. import arrays, preconditioners
from ..arrays import Array, DType
from ..controls import Controls, check_choice
from ..methods import METHODS
from ..operators import Sparse, as_operator
from ..operators.base import IMAGES
from ..smooth.rules import check_options
from .placement import KERNELS, check_device


class Inputs:
    """The arguments that hold for every right-hand side.

    Unless it is `strict`, whatever SciPy's `cg` would try is tried, and nothing is added to it.
    A `lasting` A outlives one solve, and so may be changed or updated.
    """

    def __init__(
        self,
        A: object,
        *,
        method: str = "auto",
        M: object = None,
        options: Mapping[str, float] | None = None,
        device: object = None,
        kernels: str = "auto",
        strict: bool = True,
        lasting: bool = False,
    ) -> None:
        self.A = as_operator(A, "A")
        #: A as it was given, which may carry gradients.
        self.source = A
        self.kernels, self.strict = kernels, strict
        self.lasting, self.automatic = lasting, method == "auto"
        self.ranks = self.A.space.ranks
        with self.ranks.together():
            if isinstance(method, str) and method in preconditioners.PRECONDITIONERS:
                raise ValueError(
                    f"unknown method {method!r}: that is a preconditioner, so pass M={method!r}"
                )
            check_choice(method, "method", ("auto", *METHODS))
            check_choice(kernels, "kernels", KERNELS)
            self.device = check_device(device)
            open_to_us = self.automatic and M is None
            self.M = preconditioners.AUTOMATIC if open_to_us else preconditioners.recognise(M)
            self.method = "cme" if method == "auto" else method
            self._check_combination()
            self.options = check_options(options, self.method, METHODS[self.method].options)
            if self.ranks.distributed:
                named = "auto" if open_to_us else self.M.name
                call = "Solver" if lasting else "solve" if strict else "cg"
                self.ranks.agree(call=call, method=method, M=named, options=self.options)
        self.operators = [self.A] if self.M.operator is None else [self.A, self.M.operator]
        for operator in self.operators if lasting else ():
            if operator.place:
                operator.place.wait()  # for its conversion, should no set-up follow

    def _check_combination(self) -> None:
        A, M, method = self.A, self.M, self.method
        if None not in (M.size, A.size) and M.size != A.size:
            raise ValueError(f"M has {M.size} rows, but A has {A.size}")
        if M.name and not METHODS[method].takes_preconditioner:
            able = ", ".join(repr(k) for k, m in METHODS.items() if m.takes_preconditioner)
            raise ValueError(f"method {method!r} takes no preconditioner M; {able} do")
        if method == "bfgs" and self.ranks.distributed:
            raise ValueError("method 'bfgs' needs whole vectors, which no rank has. Use 'cme'")

    def check_solve(self, b: Array, x0: Array, controls: Controls) -> tuple[Array, Array]:
        """Check the arguments of one solve, and return b and x0 as arrays."""
        with self.ranks.together():
            controls.check()
            b = _numbers(b, "b")
            shape = tuple(b.shape)
            # A rank's part may have no rows.
            if len(shape) not in (1, 2) or 0 in shape[self.ranks.distributed :]:
                hint = IMAGES * (len(shape) > 2)
                raise ValueError(f"b must have shape (n,) or (n, k), but has shape {shape}{hint}")
            for op in self.operators:
                if op.size not in (None, shape[0]):
                    sizes = f"b has shape {shape}, but {op.name} has {op.size} rows"
                    raise ValueError(sizes + _size_hint(b, op.size))
            if x0 is not None:
                x0 = _numbers(x0, "x0")
                if tuple(x0.shape) not in (shape, shape[:1], (shape[0], 1)):
                    raise ValueError(f"x0 has shape {tuple(x0.shape)}, but b has shape {shape}")
            if self.ranks.distributed:
                limits = {k: getattr(controls, k) for k in ("rtol", "atol", "xtol", "maxiter")}
                self.ranks.agree(**limits, columns=shape[1:], giving_x0=x0 is not None)
        return b, x0

    def dtype(self, of_b: DType, x0: Array = None) -> DType:
        """A and b set the precision. M and x0 can only make the solve complex."""
        of_x0 = None if x0 is None else arrays.working_dtype(x0.dtype)
        of_M = self.M.operator.dtype if self.M.operator else None
        for other in (of_x0, of_M):
            if other is not None and other.kind == "c":
                of_b = np.promote_types(of_b, np.complex64)
        return arrays.common_dtype(*self.ranks.gather(of_b), self.A.dtype)


class Column(NamedTuple):
    """One right-hand side, and how far its solve has come."""

    number: int
    b: Array
    #: The caller's guess or None, and later the last run's iterate.
    x: Array
    #: How many columns follow it.
    after: int = 0
    #: The estimated error of x, if a batch has found that.
    error: float = math.nan
    #: Each iteration's residual norm, and a sentence for each change of M or run made again.
    history: tuple[float, ...] = ()
    changes: tuple[str, ...] = ()
    products: int = 0
    #: Once it has been in a batch or a run, it goes on alone.
    is_begun: bool = False
    #: The residual's norm before the first iteration, once that is known.
    first_norm: float = math.nan

    def begun_at(self, norm: float) -> "Column":
        return self._replace(first_norm=norm) if math.isnan(self.first_norm) else self

    def extended(
        self, norms: Iterable[float] = (), changes: Iterable[str] = (), products: int = 0
    ) -> "Column":
        """Return the column with these iterations, changes of M and products added."""
        past = (*self.history, *norms), (*self.changes, *changes), self.products + products
        return Column(
            self.number, self.b, self.x, self.after, self.error, *past, True, self.first_norm
        )

    def moved_to(self, x: Array, norms: Iterable[float] = (), error: float = math.nan) -> "Column":
        """Return the column at the iterate that these further iterations have reached."""
        past = (*self.history, *norms), self.changes, self.products
        return Column(self.number, self.b, x, self.after, error, *past, True, self.first_norm)


def split(b: Array, x0: Array) -> list[Column]:
    """NaN shows in a column's norm, but a later column's must be refused before any is solved."""

    def column(v: Array, j: int) -> Array:
        # A single guess serves all the columns.
        return v if v is None or v.ndim == 1 else v[:, min(j, v.shape[1] - 1)]

    for v, name in ((b, "b"), (x0, "x0")):
        if v is not None and v.ndim == 2:
            require_finite(v, name)
    if b.ndim == 1:
        return [Column(0, b, column(x0, 0))]
    count = b.shape[1]
    return [Column(j, column(b, j), column(x0, j), count - 1 - j) for j in range(count)]


def guesses(x0: Array, span: slice) -> Array:
    """Return x0 for these columns of b, as a block."""
    if x0 is None:
        return None
    xp, x0 = arrays.namespace(x0), x0[:, None] if x0.ndim == 1 else x0
    shape = (x0.shape[0], span.stop - span.start)
    return x0[:, span] if x0.shape[1] > 1 else xp.broadcast_to(x0, shape)


def require_finite(v: Array, name: str) -> None:
    with arrays.place_of(v).current():
        arrays.require_finite(arrays.cast(v, arrays.dtype_of(v)), name)


def _numbers(value: Array, name: str) -> Array:
    if arrays.is_sparse(value) and value.ndim == 2:
        matrix = Sparse.of(value, name)
        matrix.check_structure()
        value = matrix.entries
    v = arrays.as_array(value, name)
    arrays.dtype_of(v, name)  # which refuses anything else
    if (place := arrays.place_of(v)).is_jax:
        arrays.refuse_tracers(place.xp.zeros(1), "this call")  # even if v is a constant of it
    return v


def _size_hint(b: Array, rows: int | None) -> str:
    if math.prod(b.shape) == rows:
        return IMAGES
    if b.shape[0] - 1 != rows:
        return ""
    first = arrays.to_host(b)[0].ravel()
    numbered = np.array_equal(first, np.arange(len(first)))
    return ". Its first row may be a header: pandas heads an unnamed column with 0" * numbered
