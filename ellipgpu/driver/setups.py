"""What is kept from one solve to the next: a set-up for each place, precision and size."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from .. import arrays
from ..arrays import HOST, Array, DType, Place
from ..auto import Choice, Horizon, Monitor, Selector
from ..backends.blocks import NARROW, Batching, BlockRequest, Blocks, maps_of
from ..backends.contract import Residual
from ..backends.sweep import IDENTITY, Linear
from ..controls import Controls, Narrator, silent
from ..forks import Turns, cached_property
from ..methods.system import System
from ..native import CompileError
from ..operators import ComplexProduct, Function
from ..preconditioners.contract import Builder, Fidelity, Inverse, without_entries
from .batched_system import BatchedSystem
from .inputs import Inputs
from .lightest import lightest
from .placement import choose_place
from .problem import StoredProblem, store

T = TypeVar("T")

#: The error to which x is refined under an exact factor, if the caller or `auto` has chosen that.
IF_NAMED, IF_CHOSEN = 1e-12, 1e-4


class InUse:
    """The method and M that runs are made with, and what solves have shown of that M."""

    def __init__(self, choice: Choice, inputs: Inputs, eps: float) -> None:
        self.choice, self.source, M = choice, choice.source, choice.M
        #: None unless M is direct. Across ranks, a factor is that of each one's own block alone.
        self.fidelity: Fidelity | None = None
        if isinstance(M, Inverse) and not inputs.ranks.distributed:
            self.fidelity = M.fidelity
        self.is_direct = self.fidelity is not None
        #: Whether a run is one step of refinement. A named method runs as it is.
        self.refines = inputs.automatic and self.fidelity is Fidelity.EXACT
        #: The error that such steps are to reach. Beside its factorisation they cost a single solve
        #: little, but they would double the time of each of a `Solver`'s.
        self.refines_to = math.inf
        if self.refines and not inputs.lasting:
            self.refines_to = max(IF_NAMED if inputs.M.direct else IF_CHOSEN, 8 * eps)
        #: Whether runs go on to the limit of the precision, since a direct solver was asked for.
        self.polishes = inputs.automatic and inputs.M.direct and self.fidelity is Fidelity.ROUGH
        #: Under a direct M: whether one step may be enough, and the most that ‖Mr‖/‖r‖ has been.
        self.may_substitute, self.magnification = self.is_direct and not self.polishes, 0.0

    def note_substitution(self, was_enough: bool) -> None:
        self.may_substitute = was_enough

    def note_magnification(self, ratio: float) -> None:
        self.magnification = max(self.magnification, ratio)


class Setup:
    """A stored `problem`, the `system` that methods see, the M `in_use`, and its `selector`."""

    def __init__(self, problem: StoredProblem, narrate: Narrator, earlier: "Setup | None") -> None:
        inputs, backend, space = problem.inputs, problem.backend, problem.space
        self.problem, self.space = problem, space
        self.place, self.dtype = backend.place, backend.dtype
        options, definite = inputs.options, inputs.strict
        self.system = System(backend, problem.A, space, problem.scaling, options, definite)
        self._batched: BatchedSystem | None = None
        #: Whether a factor has shown that no digit of x is sure. That holds under any later M.
        self.is_blurred = False
        method = "auto" if inputs.automatic else inputs.method
        self.selector = Selector(method, inputs.M, problem.features())
        build = partial(self._build, narrate)
        if earlier and problem.matrix is not None:
            self.selector.inherit(earlier.selector, build, same_pattern=bool(problem.pattern))
        self._take(self.selector.choice(build))
        self.problem = problem.remembered()  # only now, since memory peaks while M is built

    @cached_property
    def curvature_of_ones(self) -> float:
        return self.problem.curvature_of_ones()

    @cached_property
    def is_floating(self) -> bool:
        return self.problem.is_floating()

    @cached_property
    def is_diffusive(self) -> bool:
        return self.problem.is_diffusive()

    @cached_property
    def lightest(self) -> float:
        return self._counted(*lightest(self.problem))

    def monitor(self, controls: Controls, limit: int, columns_after: int) -> Monitor:
        limited = controls.maxiter is not None
        horizon = Horizon(limit, limited, columns_after, self.problem.inputs.lasting)
        return Monitor(self.selector, partial(self._build, controls.narrate), horizon)

    def factor(self) -> Inverse:
        """Return the stored A's own factor, in double precision."""
        return self.selector.factor(partial(self._build, silent))

    def use(self, choice: Choice) -> None:
        if choice != self.in_use.choice:
            self._take(choice)

    def _take(self, choice: Choice) -> None:
        self.in_use, self._batched = InUse(choice, self.problem.inputs, self.system.eps), None
        self.is_blurred |= self.in_use.fidelity is Fidelity.BLURRED
        self.system.start_over(choice.method, choice.M or IDENTITY)
        if choice.source.operator is None:
            self.problem.scaling.note_M(inverts_A=self.system.M is not IDENTITY)

    def _build(self, narrate: Narrator, builder: Builder, earlier: Linear | None) -> Linear | None:
        system = self.system
        with self.space.ranks.together():
            if system.method:  # the caller's code may have run since A was surveyed
                self.problem.require_unchanged()
                system.forget(x=system.x, r=system.r)  # to make room
                self.drop_batched()
            return self._counted(*self.problem.build(builder, earlier, narrate))

    def residual(self, x: Array, b: Array) -> Residual:
        """Return b − Ax for A as the caller gave it."""
        return self._counted(self.problem.backend.residual(self.problem.given, x, b))

    def product(self, v: Array) -> Array:
        """Return a fresh Av for the scaled A, by the caller's own library or code."""
        Av = arrays.cast(self.problem.symmetric.product(arrays.copy(v)), self.dtype)
        return self._counted(arrays.copy(self.problem.scaling.A.apply(Av)))

    def _counted(self, result: T, products: int = 1) -> T:
        """Add products that no sweep of the system has made to its count."""
        self.system.products += products
        return result

    def blocks(self, maps: set[Linear], columns: int) -> Blocks | None:
        """Return a back end that can apply these maps to so many columns, if it gains by that."""
        backend, A = self.problem.backend, self.problem.given
        if not isinstance(backend, Batching) or (isinstance(A, Function) and not A.takes_blocks):
            return None
        return backend.blocks(BlockRequest(A, maps, self.in_use.source.costly, columns))

    def batched(self, columns: int) -> BatchedSystem | None:
        """Return the system for so many columns at once, unless they are quicker one by one."""
        kept, system = self._batched, self.system
        if kept and kept.fewest <= columns <= len(kept.live) <= max(2 * columns, NARROW):
            return kept
        self._batched = kept = None
        blocks = self.blocks(maps_of(system.A, system.M), columns)
        if self.space.any(blocks is None) or blocks is None:
            return None
        if columns >= (fewest := max(self.space.ranks.gather(blocks.fewest))):
            self._batched = BatchedSystem(system, blocks, fewest)
        return self._batched

    def drop_batched(self) -> None:
        self._batched = None


class SetupCache:
    """One A and M. Calls from several threads take turns."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.turns = inputs, Turns()
        #: The set-up that was last used. One that is in use is in neither place, so a forked child
        #: never finds one half used.
        self.latest: Setup | None = None
        self._setups: dict[tuple[Place, DType, int], Setup] = {}
        #: As the caller asked, until a compiler or a GPU's memory fails.
        self._kernels, self._device = inputs.kernels, inputs.device
        #: The lock that a solve under way has taken. A forked child has a new one.
        self._taken: object = None
        #: Whether the caller's code may have run since the matrices were unwrapped.
        self._exposed = False

    def prepare(self) -> None:
        """Set up now, if A tells enough of itself."""
        A = self.inputs.A
        if A.size is not None and A.dtype is not None and A.place is not None:
            self.apply(lambda _: None, HOST, self.inputs.dtype(A.dtype), A.size)
        self._exposed = True

    def successor(self, inputs: Inputs) -> "SetupCache":
        """Return a cache for another A, prepared with whatever can be reused. This one stays."""
        old, new, cache = self.inputs.A, inputs.A, SetupCache(inputs)
        with inputs.ranks.together():
            if None not in (old.size, new.size) and old.size != new.size:
                raise ValueError(
                    f"update takes a matrix of the same size, {old.size}, but A has {new.size} "
                    "rows. Make a new Solver for it"
                )
            if inputs.M.needs_entries and isinstance(new, Function):
                raise without_entries(inputs.M.name)  # a function is not stored until a solve
        with self.turns.lock:
            alike = (type(old), old.dtype, old.place) == (type(new), new.dtype, new.place)
            if (latest := self.latest) and alike and new.place:
                rows = latest.system.A.rows
                cache.apply(lambda _: None, latest.place, latest.dtype, rows, earlier=latest)
            else:
                cache.prepare()
        return cache

    def apply(
        self,
        work: Callable[[Setup], T],
        home: Place,
        dtype: DType,
        rows: int,
        narrate: Narrator = silent,
        earlier: Setup | None = None,
    ) -> T:
        """Call `work` on the set-up for a b at `home`, and on another if that one fails."""
        with (lock := self.turns.lock):
            if self._taken is lock:
                raise RuntimeError("this Solver is in the middle of a solve; use a second one")
            place = self._place(home, dtype, rows)
            setup = self._setups.pop((place, dtype, rows), None)
            try:
                self._taken, self._exposed, self.latest = lock, True, None
                with arrays.silenced(), place.finishing():
                    setup = setup or self._set_up(place, dtype, rows, narrate, earlier)
                    return work(setup)
            except ComplexProduct:
                next_dtype = np.promote_types(dtype, np.complex64)
            except (MemoryError, RuntimeError) as error:
                if not (isinstance(error, CompileError) or arrays.is_out_of_memory(error)):
                    raise
                setup, earlier, next_dtype = None, None, dtype
                self._retreat(error, place, dtype)
            finally:
                self._taken, self.latest = None, setup
                if setup:
                    self._setups[place, dtype, rows] = setup
            return self.apply(work, home, next_dtype, rows, narrate, earlier)

    def apply_to_latest(self, work: Callable[[Setup], T]) -> T:
        """Call `work` on the set-up of the last solve, or else on the one that A suggests."""
        A = self.inputs.A
        with self.turns.lock:
            if latest := self.latest:
                return self.apply(work, latest.place, latest.dtype, latest.system.A.rows)
            if A.size is None:
                raise ValueError("A is a bare function, so its size is not known before a solve")
            dtype = self.inputs.dtype(arrays.DOUBLE if A.dtype is None else A.dtype)
            return self.apply(work, HOST, dtype, A.size)

    def _place(self, home: Place, dtype: DType, rows: int) -> Place:
        """Choose where to solve, and check the arrays that the caller may since have changed."""
        inputs = self.inputs
        with inputs.ranks.together():
            place = choose_place(self._device, self._kernels, inputs.operators, home, dtype)
            setup = self._setups.get((place, dtype, rows))
            for operator in inputs.operators if self._exposed else ():
                operator.check_layout()
                if setup is None or setup.system.A.shares_arrays or operator is not inputs.A:
                    operator.check_structure()
        return place

    def _set_up(
        self, place: Place, dtype: DType, rows: int, narrate: Narrator, earlier: Setup | None
    ) -> Setup:
        with self.inputs.ranks.together():
            before = earlier.problem if earlier else None
            problem = store(self.inputs, self._kernels, place, dtype, rows, before)
            return Setup(problem, narrate, earlier)

    def _retreat(self, error: Exception, place: Place, dtype: DType) -> None:
        """Change the kernels or the device so that a second try may succeed, or raise."""
        inputs = self.inputs
        if isinstance(error, CompileError):
            may_retreat = self._kernels == "auto" or (self._kernels == "fused" and place.is_cupy)
            if inputs.A.space.any(not may_retreat):
                raise error
            where = ", still on the GPU" if place.is_cupy else ""
            message = f"{error}\nThe solve goes on without the fused kernels{where}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._kernels = "portable"
        elif not (place.is_cupy and arrays.is_out_of_gpu_memory(error)) or inputs.ranks.distributed:
            raise error
        elif self._device == "auto" and inputs.A.place is not None:
            self._device = "cpu"
        else:
            single = "float32, " * (dtype.char in "dD")
            raise MemoryError(
                f"the GPU has too little memory for this problem ({error}). Use {single}"
                "device='cpu', or several GPUs through ellipgpu.mpi"
            ) from error
