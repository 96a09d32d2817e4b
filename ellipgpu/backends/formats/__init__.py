"""How a real sparse matrix is stored, for the CPU and the GPU alike.

Every format is built on the host, and takes rows in *groups* of some `width`: a processor's vector
lanes, or a warp. A back end adds the product, and nothing here knows of one.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ...native.kernels import Integers, Reals
from ..contract import Hints
from .bands import Bands, suits_bands, to_bands
from .csr import Csr
from .ordering import narrower_order
from .slices import Slices, to_slices
from .survey import Structure


class Diagonal(NamedTuple):
    entries: Reals


Format: TypeAlias = Diagonal | Bands | Slices | Csr


def is_quickly_stored(A: Csr, structure: Structure, hints: Hints) -> bool:
    """Bands cost a product or two to make. Slices and a renumbering cost ten or twenty."""
    offsets = structure.distances
    return not len(offsets) or (hints.hermitian and suits_bands(A.rows, A.entries, offsets))


def choose(
    A: Csr, structure: Structure | None, width: int, threads: int, hints: Hints
) -> tuple[Format, Integers | None]:
    """Return A in the format that a product reads least of, and the order if it was renumbered.

    A square matrix comes with its `structure`, unless it is known to be irregular.
    """
    entry = np.dtype(np.float32) if hints.may_round else A.data.dtype
    if structure is not None:
        if not len(structure.distances):
            return Diagonal(structure.diagonal), None
        if hints.hermitian and (bands := to_bands(A, structure, width, threads)):
            return bands, None
        order = narrower_order(A, int(structure.distances[-1])) if hints.may_renumber else None
        if order is not None and (slices := to_slices(A, width, threads, entry, order)):
            return slices, order
    slices = to_slices(A, width, threads, entry)
    return slices or A._replace(data=A.data.astype(entry, copy=False)), None
