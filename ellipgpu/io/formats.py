"""The table of formats. The first that recognises a file reads it."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

from . import (
    archives,
    harwell_boeing,
    hdf5,
    matlab,
    matrix_market,
    numpy_files,
    octave,
    petsc,
)
from .sources import Source, decompressed
from .tables import foreign, matrix, reader
from .types import Bundle, Content, Role

#: Archives are followed into one another this far.
DEPTH = 3


class Format(NamedTuple):
    recognises: Callable[[Source], bool]
    read: Callable[[Source], Content | Bundle]


def _refuse_pickle(source: Source) -> NoReturn:
    raise ValueError("it is a Python pickle, which ellipgpu never loads. Save it as .npy or .npz")


FORMATS = (
    Format(lambda source: b"\x80\2" <= source.start[:2] <= b"\x80\5", _refuse_pickle),
    Format(numpy_files.is_npy, numpy_files.read_npy),
    Format(numpy_files.is_npz, numpy_files.read_npz),
    Format(archives.is_archive, lambda source: archives.Archive(source, load)),
    Format(hdf5.recognises, hdf5.read),
    Format(matlab.recognises, matlab.read),
    Format(petsc.recognises, petsc.read),
    # What is not text has been refused by here.
    Format(matrix_market.recognises, matrix_market.read),
    Format(harwell_boeing.recognises, harwell_boeing.read),
    Format(octave.recognises, octave.read),
    Format(foreign.recognises, foreign.refuse),
)


def load(source: Source, role: Role) -> Content | Bundle:
    """Read whatever a file holds. Only a bare table depends on the `role` that it is to have."""
    source = decompressed(source)
    if not source.start:
        raise ValueError("it is empty")
    if source.depth > DEPTH:
        raise ValueError("its archives are nested too deeply")
    for format in FORMATS:
        if format.recognises(source):
            return format.read(source)
    if role == "A":
        return matrix.read(source)
    if ".mtx" in source.name.lower()[-8:]:
        return matrix_market.read(source)
    return reader.read_coordinates(source) if role == "coordinates" else reader.read_columns(source)
