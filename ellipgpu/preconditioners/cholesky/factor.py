"""A finished factor, which solves with the shares of its tree side by side."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from ... import arrays
from ...arrays import HostArray
from ...backends.formats.csr import plain
from ...native import Loop, side_by_side
from ...native.kernels import Argument, Reals
from ..blas_use import calling_blas, one_thread_each
from . import solve, solve_block
from .analysis import Symbolic
from .blas import routines
from .solve import Lower, Share
from .supernodes import WIDEST


class Factor:
    def __init__(self, symbolic: Symbolic, values: HostArray, scale: Reals) -> None:
        panels, cuts = symbolic.panels, symbolic.shares.tolist()
        self.symbolic, self.L = symbolic, Lower(panels, values, symbolic.order, scale)
        self._dtype, self._tallest = arrays.double(values.dtype), int(panels.height.max())
        trunk = int(panels.first[cuts[-1]])
        size, runs = len(scale) - trunk, [run for run in pairwise(cuts) if run[0] < run[1]]
        self._shares = [Share(*run, trunk, (k + 1) * size) for k, run in enumerate(runs)]
        self._trunk = Share(cuts[-1], len(panels.height), trunk, 0)

    def solve(self, b: HostArray) -> HostArray:
        """Return A⁻¹b in double precision, for a vector or a block of columns."""
        b = plain(b, self._dtype.type)
        if b.ndim == 1:
            room = partial(np.empty, self._tallest + 4, b.dtype)
            return self._substitute(solve.forward, solve.backward, b, room)
        with calling_blas(max(len(self._shares), 1)), one_thread_each():
            block_room = partial(self._room, b.shape[1])
            return self._substitute(solve_block.forward, solve_block.backward, b, block_room)

    def _room(self, k: int) -> solve_block.Room:
        panel, rows = (np.empty(self._tallest * width, self._dtype) for width in (WIDEST, k))
        return solve_block.Room(panel, rows, k, routines(self._dtype))

    def _substitute(
        self, forward: Loop, backward: Loop, b: HostArray, room: Callable[[], Argument]
    ) -> HostArray:
        L, shares, trunk, n = self.L, self._shares, self._trunk, len(b)
        x = np.zeros((n + len(shares) * (n - trunk.trunk), *b.shape[1:]), b.dtype)
        result = np.empty_like(b)
        if not b.size:
            return result
        if shares:
            side_by_side([forward.bind(L, share, b, x, room()) for share in shares])
        for share in shares:
            x[trunk.trunk : n] += x[trunk.trunk + share.shift : n + share.shift]
        forward(L, trunk, b, x, room())
        backward(L, trunk, result, x, room())
        if shares:
            side_by_side([backward.bind(L, share, result, x, room()) for share in shares])
        return result
