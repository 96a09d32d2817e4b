"""Finds the stored system that a solve needs, and another if that one fails."""

import warnings
import weakref
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from .. import arrays
from ..arrays import HOST, Array, DType, Place
from ..controls import Controls, Narrator, silent
from ..forks import Turns, in_each_child
from ..native import CompileError
from ..operators import ComplexProduct, Function
from ..preconditioners.contract import without_entries
from ..solution import Solution
from . import columns
from .grouping import solve_columns
from .inputs import Inputs
from .lending import LentM, settle_M
from .placement import choose_place
from .stored import StoredSystem

Work: TypeAlias = Callable[[StoredSystem], None]


class SystemCache:
    """One A and M, stored for each place, precision and size that they have been solved in."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.systems: dict[tuple[Place, DType, int], StoredSystem] = {}
        self._turns, self._in_use = Turns(), False
        #: Whether the caller's code may have run since the matrices were unwrapped.
        self._exposed = False
        #: The last system to be used, and that of the matrix which this one replaces.
        self.latest: StoredSystem | None = None
        self._earlier: StoredSystem | None = None
        if inputs.lasting:
            _CACHES.add(self)

    def successor(self, inputs: Inputs) -> "SystemCache":
        """Return a cache for another A, prepared with whatever can be reused. This one stays."""
        old, new, cache = self.inputs.A, inputs.A, SystemCache(inputs)
        with inputs.ranks.together():
            if None not in (old.size, new.size) and old.size != new.size:
                raise ValueError(
                    f"update takes a matrix of the same size, {old.size}, but A has {new.size} "
                    "rows. Make a new Solver for it"
                )
            if inputs.M.needs_entries and isinstance(new, Function):
                raise without_entries(inputs.M.name)  # a function is not stored until a solve
        with self._turns.lock:
            latest = self.latest
            alike = (type(old), old.dtype, old.place) == (type(new), new.dtype, new.place)
            if latest and alike and new.place:
                cache._earlier = latest
                cache._with_system(latest.place, latest.dtype, latest.A.rows)
                cache._earlier = None
            else:
                cache.prepare()
        return cache

    def prepare(self) -> None:
        """Store the system now, if A tells enough of itself."""
        A = self.inputs.A
        if A.size is not None and A.dtype is not None and A.place is not None:
            self._with_system(HOST, self.inputs.dtype(A.dtype), A.size)
        self._exposed = True

    def solve(self, b: Array, x0: Array, controls: Controls) -> Solution:
        b, x0 = self.inputs.check_solve(b, x0, controls)
        home, dtype = arrays.place_of(b), self.inputs.dtype(arrays.dtype_of(b), x0)
        with self.inputs.ranks.together():
            parts = columns.split(b, x0)
        work = partial(solve_columns, columns=parts, b=b, x0=x0, controls=controls)
        self._with_system(home, dtype, b.shape[0], controls.narrate, work)
        assert parts[0].solution
        with home.finishing():
            solution = parts[0].solution if b.ndim == 1 else columns.joined(parts, home)
        if caution := columns.caution(parts):
            controls.caution(caution)
        return solution

    def lend(self) -> LentM:
        """Return the M of the last solve, or else that of the system which A itself suggests."""
        A, latest, lent = self.inputs.A, self.latest, []
        if self.inputs.ranks.distributed:
            raise ValueError("aspreconditioner needs whole vectors, which no rank has")
        if latest:
            home, dtype, n = latest.place, latest.dtype, latest.A.rows
        elif A.size is None:
            raise ValueError("A is a bare function, so its size is not known before a solve")
        else:
            of_A = arrays.DOUBLE if A.dtype is None else A.dtype
            home, dtype, n = HOST, self.inputs.dtype(of_A), A.size

        def work(system: StoredSystem) -> None:
            settle_M(system)
            lent.append(LentM(system, self._turns))

        self._with_system(home, dtype, n, work=work)
        return lent[0]

    def _with_system(
        self,
        home: Place,
        dtype: DType,
        n: int,
        narrate: Narrator = silent,
        work: Work | None = None,
    ) -> None:
        inputs = self.inputs
        with self._turns.lock:
            if self._in_use:
                raise RuntimeError("this Solver is in the middle of a solve; use a second one")
            with inputs.ranks.together():
                place = choose_place(inputs.device, inputs.kernels, inputs.operators, home, dtype)
                key = (place, dtype, n)
                system = self.systems.get(key)
                for operator in inputs.operators if self._exposed else ():
                    operator.check_layout()
                    if system is None or system.A.shares_arrays or operator is not inputs.A:
                        operator.check_structure()
            try:
                self._in_use = self._exposed = True
                with arrays.silenced(), place.finishing():
                    if system is None:
                        with inputs.ranks.together():
                            system = StoredSystem(inputs, *key, narrate, self._earlier)
                        self.systems[key] = system
                    self.latest = system
                    return work(system) if work else None
            except ComplexProduct:
                dtype = np.promote_types(dtype, np.complex64)
            except (MemoryError, RuntimeError) as error:
                if not (isinstance(error, CompileError) or arrays.is_out_of_memory(error)):
                    raise
                self.systems.pop(key, None)
                system = self.latest = self._earlier = None
                self._retreat(error, place, dtype)
            finally:
                self._in_use = False
            return self._with_system(home, dtype, n, narrate, work)

    def _retreat(self, error: Exception, place: Place, dtype: DType) -> None:
        """Change the inputs so that a second try may succeed, or raise."""
        inputs = self.inputs
        if isinstance(error, CompileError):
            may_retreat = inputs.kernels == "auto" or (inputs.kernels == "fused" and place.is_cupy)
            if inputs.A.space.any(not may_retreat):
                raise error
            where = ", still on the GPU" if place.is_cupy else ""
            message = f"{error}\nThe solve goes on without the fused kernels{where}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            inputs.kernels = "portable"
        elif not (place.is_cupy and arrays.is_out_of_gpu_memory(error)) or inputs.ranks.distributed:
            raise error
        elif inputs.device == "auto" and inputs.A.place is not None:
            inputs.device = "cpu"
        else:
            single = "float32, " * (dtype.char in "dD")
            raise MemoryError(
                f"the GPU has too little memory for this problem ({error}). Use {single}"
                "device='cpu', or several GPUs through ellipgpu.mpi"
            ) from error


def _after_fork() -> None:
    """A thread that was solving is gone in the child, and has left its system half used."""
    for cache in _CACHES:
        if cache._in_use:
            cache.systems, cache.latest = {}, None
        cache._in_use = False


_CACHES = weakref.WeakSet[SystemCache]()
in_each_child(_after_fork)
