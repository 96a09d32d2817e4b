"""The data frames and series of pandas and the like. Their labels are ignored."""

from contextlib import suppress

import numpy as np

from .dtypes import Array


def is_frame(value: object) -> bool:
    kind = type(value)
    if not (hasattr(kind, "to_numpy") and hasattr(value, "shape")):
        return False
    return not (hasattr(kind, "matvec") or hasattr(kind, "__array_namespace__"))


def entries_of_frame(frame: Array) -> Array:
    """Return a sparse matrix if all its columns are sparse, and otherwise an array."""
    if len(frame.shape) == 2 and hasattr(frame, "sparse"):
        with suppress(AttributeError, ValueError):  # the entries that it leaves out are not zero
            return frame.sparse.to_coo()
    entries = np.asarray(frame.to_numpy())
    if entries.dtype == object and len(frame.shape) == 2 and hasattr(frame, "dtypes"):
        # pandas gives objects for nullable columns, and for booleans beside numbers.
        kinds = {getattr(dtype, "kind", "O") for dtype in frame.dtypes}
        if kinds <= set("biufc"):
            return frame.to_numpy(complex if "c" in kinds else float, na_value=np.nan)
    return entries
