"""Binds a sweep's stages to kernels: a launch for each, and one more that finishes the batch."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ... import arrays
from ...arrays import Array, DType, Place
from ..stages import Stage
from ..sweep import Call
from .emit import emit_stage, split_products
from .kernels import Kernel, source
from .matrices import OnDevice

Action: TypeAlias = Callable[[Sequence[float]], None]


class Launches:
    """A program. Running it allocates nothing, and copies only the batch, to pinned memory."""

    def __init__(
        self, place: Place, dtype: DType, pieces: list[Stage | Call], batch: list[int]
    ) -> None:
        import cupyx

        stages = [piece for piece in pieces if isinstance(piece, Stage)]
        kernels = {stage: Kernel(place, *emit_stage(dtype, *stage.signature)) for stage in stages}
        # Each inner product has a run of per-block sums, and a stage's runs lie together.
        runs = np.zeros((sum(len(stage.sums) for stage in stages), 2), np.int64)
        starts, used = {}, 0
        for stage, kernel in kernels.items():
            starts[stage], blocks = used, kernel.blocks(stage.size)
            for index in stage.sums:
                runs[index] = used, used + blocks
                used += blocks
        self._partial = place.zeros(used + 1, np.dtype(float))

        self._actions: list[Action] = []
        for piece in pieces:
            if isinstance(piece, Call):
                self._actions.append(piece.run)
            else:
                partial = self._partial[starts[piece] :]
                self._actions.append(_launcher(piece, kernels[piece], dtype, partial))
        self._count, self._order = len(runs), batch
        if self._count:
            self._finish = Kernel(place, "finish_batch", source("batch", np.dtype(float)))
            self._runs, self._batch = place.take(runs), place.zeros(len(runs), np.dtype(float))
            self._on_host = cupyx.empty_pinned(len(runs), float)

    def __call__(self, parameters: Sequence[float]) -> list[float]:
        for action in self._actions:
            action(parameters)
        if not self._count:
            return []
        self._finish.launch(self._count, self._partial, self._runs, self._batch)
        self._batch.get(out=self._on_host)  # on the current stream, and waits for it
        sums = self._on_host.tolist()
        return [sums[k] for k in self._order]


def _launcher(stage: Stage, kernel: Kernel, dtype: DType, partial: Array) -> Action:
    preludes, chunks = [], []
    for product in split_products(*stage.signature[:2]).values():
        matrix = stage.matrices[product.matrix]
        assert isinstance(matrix, OnDevice) and matrix.tails
        prelude, sums = matrix.tails.multiplier(stage.vectors[product.vector].data)
        preludes.append(prelude)
        chunks.append(sums)
    fixed = (np.int64(stage.size), partial, *stage.arguments, *chunks)
    blocks, real = kernel.blocks(stage.size), arrays.real_dtype(dtype).type

    def action(parameters: Sequence[float]) -> None:
        for prelude in preludes:
            prelude()
        kernel.launch(blocks, *fixed, *[real(c.value(parameters)) for c in stage.coefficients])

    return action
