"""The text that Octave's `save` writes: for each variable, "# key: value" lines and numbers."""

import math
import re

import numpy as np
import scipy.sparse

from .sources import Source, require_memory
from .text import decode, head
from .types import Content
from .variables import Variables

_NAME = re.compile(r"^[#%] name: (.*)\n(?=[#%] type: )", re.M)
_NUMERIC = re.compile(
    r"(global |float |sparse |complex |diagonal |bool |u?int\d+ )*(matrix|scalar)"
)


def recognises(source: Source) -> bool:
    return bool(_NAME.search(head(source.start)))


def read(source: Source) -> Variables:
    """A struct's fields follow it as variables do, and are taken as such."""
    _, *parts = _NAME.split(decode(source.whole()))
    found: dict[str, Content] = {}
    for name, block in zip(parts[::2], parts[1::2], strict=True):
        keys = dict(re.findall(r"^[#%] (\w+): (.*?) *$", block, re.M))
        if _NUMERIC.fullmatch(keys["type"]):
            if name in found:
                raise ValueError(f"it holds two variables or fields named {name}")
            try:
                found[name] = _variable(keys, re.sub(r"(?m)^[#%].*", "", block))
            except (ValueError, KeyError) as error:
                raise ValueError(f"its variable {name} is truncated or damaged ({error})") from None
    return Variables(found)


def _variable(keys: dict[str, str], body: str) -> Content:
    kind = keys["type"].split()
    number = complex if "complex" in kind else float
    numbers = np.array(re.sub(r"[(,)]", " ", body).split(), float)
    if "scalar" in kind:
        return numbers.view(number).reshape(1, 1)
    if "ndims" in keys:
        sides, values = np.split(numbers, [int(keys["ndims"])])
        return values.view(number).reshape(sides.astype(int), order="F")
    shape = int(keys["rows"]), int(keys["columns"])
    if "diagonal" in kind:
        return scipy.sparse.diags_array(numbers.view(number).reshape(min(shape)), shape=shape)
    if "sparse" not in kind:
        require_memory(math.prod(shape))
        return numbers.view(number).reshape(shape)
    entries = numbers.reshape(int(keys["nnz"]), 3 + (number is complex))
    rows, columns = entries[:, :2].T.astype(np.int64) - 1
    values = entries[:, 2:].copy().view(number).ravel()
    return scipy.sparse.coo_array((values, (rows, columns)), shape)
