"""How a real sparse matrix is stored, for the CPU and the GPU alike.

Every format is built on the host, and takes rows in *groups* of some `width`: a processor's vector
lanes, or a warp. A back end adds the product, and nothing here knows of one.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ...native.kernels import Integers, Reals
from .bands import Bands, suits_bands, to_bands
from .csr import Csr
from .ordering import narrower_order
from .slices import Slices, to_slices
from .study import Structure


class Diagonal(NamedTuple):
    entries: Reals


Format: TypeAlias = Diagonal | Bands | Slices | Csr


class Liberties(NamedTuple):
    #: One triangle may stand for both.
    mirror: bool = False
    renumber: bool = False
    #: The entries may be rounded to single precision.
    round: bool = False


def is_quickly_stored(A: Csr, structure: Structure, may: Liberties) -> bool:
    """Bands cost a product or two to make. Slices and a renumbering cost ten or twenty."""
    offsets = structure.distances
    return not len(offsets) or (may.mirror and suits_bands(A.shape[0], A.entries, offsets))


def choose(
    A: Csr, structure: Structure | None, width: int, threads: int, may: Liberties
) -> tuple[Format, Integers | None]:
    """Return A in the format that a product reads least of, and the order if it was renumbered.

    A square matrix comes with its `structure`.
    """
    entry = np.dtype(np.float32) if may.round else A.data.dtype
    if structure is not None:
        if not len(structure.distances):
            return Diagonal(structure.diagonal), None
        if may.mirror and (bands := to_bands(A, structure, width, threads)):
            return bands, None
        order = narrower_order(A, int(structure.distances[-1])) if may.renumber else None
        if order is not None and (slices := to_slices(A, width, threads, entry, order)):
            return slices, order
    slices = to_slices(A, width, threads, entry)
    return slices or A._replace(data=A.data.astype(entry, copy=False)), None
