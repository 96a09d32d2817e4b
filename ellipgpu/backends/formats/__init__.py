"""How a real sparse matrix is stored, for the CPU and the GPU alike.

Every format is built on the host, and takes rows in *groups* of some `width`: a processor's vector
lanes, or a warp. A back end adds the product, and nothing here knows of one.
"""

from typing import NamedTuple, TypeAlias

from ...native.kernels import Integers, Reals
from .bands import Bands, to_bands
from .csr import Csr, Structure
from .ordering import narrower_order
from .slices import Slices, to_slices


class Diagonal(NamedTuple):
    entries: Reals


Format: TypeAlias = Diagonal | Bands | Slices | Csr


def choose(
    A: Csr, structure: Structure | None, width: int, threads: int, *, mirror: bool, renumber: bool
) -> tuple[Format, Integers | None]:
    """Return A in the format that a product reads least of, and the order if it was renumbered.

    A square matrix comes with its `structure`. With `mirror`, one triangle may stand for both.
    """
    if structure is not None:
        if not len(structure.distances):
            return Diagonal(structure.diagonal), None
        if mirror and (bands := to_bands(A, structure, width, threads)):
            return bands, None
        order = narrower_order(A, int(structure.distances[-1])) if renumber else None
        if order is not None and (slices := to_slices(A, width, threads, order)):
            return slices, order
    return to_slices(A, width, threads) or A, None
