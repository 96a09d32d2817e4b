"""Binds a sweep's stages to kernels: a launch for each, and one more that finishes the batch."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from ... import arrays
from ...arrays import Array, DType, Place
from ..stages import Stage
from ..sweep import Call
from .emit import emit_stage, split_products
from .kernels import Kernel, Launcher, source
from .matrices import OnDevice

Action: TypeAlias = Callable[[Sequence[float]], None]


class Launches:
    """A program. Running it allocates nothing, and copies only the batch, to pinned memory."""

    def __init__(
        self,
        place: Place,
        dtype: DType,
        pieces: list[Stage | Call],
        batch: list[int],
        columns: int = 1,
    ) -> None:
        import cupyx

        stages = [piece for piece in pieces if isinstance(piece, Stage)]
        kernels = {s: Kernel(place, *emit_stage(dtype, *s.signature, columns)) for s in stages}
        # Each inner product has a run of per-block sums, and a stage's runs lie together.
        runs = np.zeros((columns * sum(len(stage.sums) for stage in stages), 2), np.int64)
        starts, used = {}, 0
        for stage, kernel in kernels.items():
            starts[stage], blocks = used, kernel.blocks(stage.size * columns)
            for index in stage.sums:
                for column in range(columns):
                    runs[index * columns + column] = used, used + blocks
                    used += blocks
        self._partial = place.zeros(used + 1, np.dtype(float))

        self._actions: list[Action] = []
        self._columns, rows = columns, dict[Stage, Array]()
        if columns > 1:
            upload, rows = _coefficient_table(place, dtype, stages, columns)
            self._actions.append(upload)
        for piece in pieces:
            if isinstance(piece, Call):
                self._actions.append(piece.run)
                continue
            kernel, partial = kernels[piece], self._partial[starts[piece] :]
            if columns == 1:
                self._actions += _launchers(piece, kernel, dtype, partial)
            else:
                self._actions.append(_block_launcher(piece, kernel, partial, rows[piece]))
        self._order = batch
        if batch:
            self._batch = place.zeros(len(runs), np.dtype(float))
            self._on_host = cupyx.empty_pinned(len(runs), float)
            finish = Kernel(place, "finish_batch", source("batch", np.dtype(float)))
            arguments = (self._partial, place.take(runs), self._batch)
            self._actions.append(_constant(finish.launcher(len(runs)), arguments))

    def __call__(self, parameters: Sequence[float]) -> list[float]:
        for action in self._actions:
            action(parameters)
        if not self._order:
            return []
        self._batch.get(out=self._on_host)  # on the current stream, and waits for it
        if self._columns == 1:
            sums = self._on_host.tolist()
        else:
            sums = list(self._on_host.reshape(-1, self._columns).copy())
        return [sums[k] for k in self._order]


def _constant(launch: Launcher, arguments: tuple[Array, ...]) -> Action:
    return lambda _: launch(arguments)


def _launchers(stage: Stage, kernel: Kernel, dtype: DType, partial: Array) -> list[Action]:
    """All that the parameters do not change is worked out here, and not at each launch."""
    actions, chunks = [], []
    for product in split_products(*stage.signature[:2]).values():
        matrix = stage.matrices[product.matrix]
        assert isinstance(matrix, OnDevice) and matrix.tails
        launch, arguments, sums = matrix.tails.multiplier(stage.vectors[product.vector].data)
        actions.append(_constant(launch, arguments))
        chunks.append(sums)
    launch, real = kernel.launcher(kernel.blocks(stage.size)), arrays.real_dtype(dtype).type
    fixed = (np.int64(stage.size), partial, *stage.arguments, *chunks)
    values = [*fixed, *(real(c.factor) for c in stage.coefficients)]
    numbered = enumerate(stage.coefficients, len(fixed))
    varying = [(place, c.factor, c.parameter) for place, c in numbered if c.parameter is not None]

    def action(parameters: Sequence[float]) -> None:
        for place, factor, parameter in varying:
            values[place] = real(factor * parameters[parameter])
        launch(tuple(values))

    return [*actions, action if varying else _constant(launch, tuple(values))]


def _coefficient_table(
    place: Place, dtype: DType, stages: list[Stage], columns: int
) -> tuple[Action, dict[Stage, Array]]:
    """Return an action that sends all the columns' coefficients, and each stage's rows of them."""
    every = [c for stage in stages for c in stage.coefficients]
    ours = np.zeros((len(every) + 1, columns), arrays.real_dtype(dtype))
    theirs = place.zeros(ours.shape, ours.dtype)
    firsts = accumulate((len(stage.coefficients) for stage in stages), initial=0)

    def upload(parameters: Sequence[float]) -> None:
        for row, coefficient in zip(ours, every, strict=False):
            row[:] = coefficient.value(parameters)
        if every:
            theirs.set(ours)

    return upload, {stage: theirs[first:] for stage, first in zip(stages, firsts, strict=False)}


def _block_launcher(stage: Stage, kernel: Kernel, partial: Array, coefficients: Array) -> Action:
    blocks = kernel.blocks(stage.size * coefficients.shape[1])
    arguments = (np.int64(stage.size), partial, *stage.arguments, coefficients)
    return _constant(kernel.launcher(blocks), arguments)
