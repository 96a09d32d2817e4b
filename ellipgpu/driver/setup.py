"""Takes a caller's A, M and right-hand sides through the checks to an engine, and back."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .. import arrays
from ..arrays import Array, DType, Place
from ..backends import cuda
from ..methods import METHODS
from ..operators import ComplexProduct, Operator, as_operator
from ..preconditioners.amg import is_hierarchy
from ..smooth.options import check_options
from ..solution import Solution
from .engine import PRECONDITIONERS, Engine, Problem
from .placement import KERNELS, check_device, choose_place
from .request import Request, check_choice
from .run import Column

T = TypeVar("T")


class Setup:
    """One problem, with an engine for each place and precision that it has been solved in."""

    def __init__(
        self,
        A: Any,
        *,
        method: str = "auto",
        M: Any = None,
        options: Mapping[str, Any] | None = None,
        device: str | None = None,
        kernels: str = "auto",
        strict: bool = True,
    ) -> None:
        A = as_operator(A, "A")
        with A.ranks.together():
            check_choice(method, "method", ("auto", *METHODS))
            check_choice(kernels, "kernels", KERNELS)
            check_device(device)
            M = _recognise(M, A)
            if method == "auto":
                method, M = "cme", "auto" if M is None else M
            if M is not None and not METHODS[method].takes_preconditioner:
                able = ", ".join(repr(k) for k, m in METHODS.items() if m.takes_preconditioner)
                raise ValueError(f"method {method!r} takes no preconditioner M; {able} do")
            if method == "bfgs" and A.ranks.distributed:
                raise ValueError("method 'bfgs' needs whole vectors, which no rank has. Use 'cme'")
            settings = check_options(options, method, METHODS[method].options)
        A.ranks.agree(
            method=method, M=M if isinstance(M, str) else type(M).__name__, options=settings
        )
        self.problem = Problem(A, M, method, settings, kernels, strict)
        self._operators = [A, M] if isinstance(M, Operator) else [A]
        self._device, self._ranks = device, A.ranks
        self._engines: dict[tuple[Place, DType, int], Engine] = {}
        self._lock, self._running = threading.RLock(), False

    def prepare(self) -> None:
        """Do the set-up now, if A tells enough of itself."""
        A = self.problem.A
        if A.size is not None and A.dtype is not None and A.place is not None:
            self._with_engine(None, self._dtype(A.dtype, []), A.size, lambda engine: None)

    def solve(self, b: Any, x0: Any, request: Request) -> Solution:
        with self._ranks.together():
            request.check()
            b = arrays.as_array(b, "b")
            x0 = None if x0 is None else arrays.as_array(x0, "x0")
            self._check_vectors(b, x0)
        home = arrays.place_of(b)
        dtype = self._dtype(arrays.working_dtype(b.dtype), [] if x0 is None else [x0])
        limits = {"rtol": request.rtol, "atol": request.atol, "maxiter": request.maxiter}
        self._ranks.agree(**limits, columns=tuple(b.shape[1:]), giving_x0=x0 is not None)

        def solve_all(engine: Engine) -> Solution:
            if b.ndim == 1:
                return Column(engine, request, b, 0, home).solve(_column(x0, 0))
            columns = (Column(engine, request, b[:, j], j, home) for j in range(b.shape[1]))
            return _joined([column.solve(_column(x0, column.index)) for column in columns], home)

        return self._with_engine(home, dtype, b.shape[0], solve_all)

    def _check_vectors(self, b: Array, x0: Array | None) -> None:
        shape = tuple(b.shape)
        if len(shape) not in (1, 2) or 0 in shape[self._ranks.distributed :]:
            raise ValueError(f"b must have shape (n,) or (n, k), but has shape {shape}")
        for operator in self._operators:
            if operator.size not in (None, shape[0]):
                raise ValueError(
                    f"b has shape {shape}, but {operator.name} has {operator.size} rows"
                )
        allowed = (shape, shape[:1], (shape[0], 1))
        if x0 is not None and tuple(x0.shape) not in allowed:
            raise ValueError(f"x0 has shape {tuple(x0.shape)}, but b has shape {shape}")
        for name, v in (("b", b), ("x0", x0)):
            if v is not None:
                dtype = arrays.working_dtype(v.dtype, name)
                with arrays.place_of(v).current():
                    arrays.require_finite(arrays.cast(v, dtype), name)

    def _dtype(self, dtype: DType, guesses: list[Array]) -> DType:
        """A and b set the precision. M and x0 can only make the solve complex."""
        others = [op.dtype for op in self._operators]
        others += [arrays.working_dtype(guess.dtype) for guess in guesses]
        if any(other is not None and other.kind == "c" for other in others):
            dtype = np.promote_types(dtype, np.complex64)
        return arrays.common_dtype(*self._ranks.gather(dtype), self.problem.A.dtype)

    def _with_engine(
        self, home: Place | None, dtype: DType, n: int, work: Callable[[Engine], T]
    ) -> T:
        """Do `work` on the right engine, changing engines if the first proves wrong."""
        with self._lock:
            if self._running:
                raise RuntimeError("this Solver is in the middle of a solve; use a second one")
            with self._ranks.together():
                place = choose_place(self._device, self.problem.kernels, self._operators, home)
            key, self._running = (place, dtype, n), True
            try:
                with np.errstate(all="ignore"), place.current():
                    if key not in self._engines:
                        self._engines[key] = Engine(self.problem, *key)
                    return work(self._engines[key])
            except ComplexProduct:
                dtype = np.promote_types(dtype, np.complex64)
            except (MemoryError, cuda.CompileError) as error:
                self._engines.pop(key, None)
                self._retreat(error, place)
            finally:
                self._running = False
            return self._with_engine(home, dtype, n, work)

    def _retreat(self, error: Exception, place: Place) -> None:
        """Arrange for a second try after a failure on the GPU, or raise."""
        if not place.is_cupy or self._ranks.distributed:
            raise error
        if isinstance(error, cuda.CompileError):
            cuda.warn_of(error)
            self.problem = replace(self.problem, kernels="portable")
        elif self._device == "auto" and self.problem.A.place is not None:
            self._device = "cpu"
        else:
            raise MemoryError(
                f"the GPU has too little memory for this problem ({error}). Use float32, "
                "device='cpu', or several GPUs through ellipgpu.mpi"
            ) from error


def _recognise(M: Any, A: Operator) -> Any:
    if M is None:
        return None
    if isinstance(M, str):
        check_choice(M, "preconditioner", PRECONDITIONERS)
        return M
    M = M if is_hierarchy(M) else as_operator(M, "M")
    size = M.levels[0].A.shape[0] if is_hierarchy(M) else M.size
    if None not in (size, A.size) and size != A.size:
        raise ValueError(f"M has {size} rows, but A has {A.size}")
    return M


def _column(x0: Array | None, j: int) -> Array | None:
    """Return the guess for column j. A single guess serves them all."""
    return x0 if x0 is None or x0.ndim == 1 else x0[:, min(j, x0.shape[1] - 1)]


def _joined(columns: list[Solution], home: Place) -> Solution:
    with home.current():
        x = home.xp.stack([column.x for column in columns], axis=1)
    failed = [j for j, column in enumerate(columns) if not column.converged]
    longest = max(columns, key=lambda column: column.iterations)
    message = f"All {len(columns)} columns converged." if len(columns) > 1 else longest.message
    if failed:
        first = columns[failed[0]].message
        message = f"{len(failed)} of {len(columns)} columns failed. Column {failed[0]}: {first}"
    return replace(
        longest,
        x=x,
        fun=sum(column.fun for column in columns),
        status=columns[failed[0] if failed else 0].status,
        message=message,
        matvecs=sum(column.matvecs for column in columns),
        residual_norm=float(np.max([column.residual_norm for column in columns])),
        columns=tuple(replace(column, x=x[:, j]) for j, column in enumerate(columns)),
    )
