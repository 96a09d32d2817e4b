"""The text that Octave's `save` writes: for each variable, "# key: value" lines and numbers.

A struct's fields, a cell array's elements and what a function handle has captured follow their
owner, and are written as variables are.
"""

import math
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ..arrays import HostArray
from .limits import Allowance
from .sources import Source
from .text import decode, head
from .types import Content
from .variables import Variable, Variables, unreadable

NUMERIC = re.compile(r"(float |sparse |complex |diagonal |bool |u?int\d+ )*(matrix|scalar|bool)")
_NAME = re.compile(r"^[#%] name: (.*?)[ \t]*\n(?=[#%] type: )", re.M)
#: These say how many members they have. A cell array's are known by their name.
_OWNERS = ("scalar struct", "struct", "class", "function handle")
_ELEMENT = "<cell-element>"


def recognises(source: Source) -> bool:
    return bool(_NAME.search(head(source.start)))


def read(source: Source) -> Variables:
    _, *parts = _NAME.split(decode(source.whole()))
    blocks = zip(parts[::2], parts[1::2], strict=True)
    found: dict[str, Variable] = {}
    for name, variable in _variables(blocks, math.inf, source.allowance):
        found[name] = unreadable("the file holds two of that name") if name in found else variable
    # Octave ends with a blank line. If the file was cut short, b may have been lost with the rest.
    if found and not parts[-1].endswith("\n\n") and (last := [*found.values()][-1]).numeric:
        last.read()
    return Variables(found)


def _variables(
    blocks: Iterator[tuple[str, str]], count: float, allowance: Allowance
) -> Iterator[tuple[str, Variable]]:
    """Take so many variables, each with its members."""
    while count and (block := next(blocks, None)):
        name, text = block
        keys = dict(re.findall(r"^[#%] (\w+): (.*?)[ \t]*$", text, re.M))
        kind = keys["type"].removeprefix("global ")
        length = int(keys.get("length", 0)) if kind in _OWNERS else int(kind == "lazy_index")
        members = list(_variables(blocks, length, allowance))
        if name == _ELEMENT:
            continue
        count -= 1
        if kind == "scalar struct":
            yield from ((f"{name}.{field}", variable) for field, variable in members)
        elif kind == "lazy_index":  # what `find` returns: its one member has the values
            yield from ((name, variable) for _, variable in members)
        else:
            try:
                yield name, _variable(kind, keys, text, allowance)
            except (ValueError, KeyError, ArithmeticError) as error:
                yield name, unreadable(f"it is truncated or damaged ({error})")


def _variable(kind: str, keys: dict[str, str], text: str, allowance: Allowance) -> Variable:
    if kind in ("range", "double_range"):
        return _range(text, allowance)
    if not NUMERIC.fullmatch(kind):
        return unreadable(f"it is of type {kind}, which is not read")
    shape: tuple[int, ...] = (1, 1)
    if sides := re.search(r"^[#%] ndims: .*\n(.*)", text, re.M):
        shape, text = tuple(map(int, sides[1].split())), text[sides.end() :]
    elif "matrix" in kind:
        shape = int(keys["rows"]), int(keys["columns"])

    def read() -> Content:
        try:
            return _array(kind, keys, shape, _numbers(text))
        except (ValueError, KeyError, OverflowError) as error:
            raise ValueError(f"it is truncated or damaged ({error})") from None

    return Variable(shape, read)


def _numbers(text: str) -> HostArray:
    return np.array(re.sub(r"(?m)^[#%].*|[(,)]", " ", text).split(), float)


def _array(kind: str, keys: dict[str, str], shape: tuple[int, ...], numbers: HostArray) -> Content:
    number = complex if "complex" in kind else float
    if "diagonal" in kind:
        return scipy.sparse.diags_array(numbers.view(number).reshape(min(shape)), shape=shape)
    if "sparse" not in kind:
        return numbers.view(number).reshape(shape, order="F" if "ndims" in keys else "C")
    entries = numbers.reshape(int(keys["nnz"]), 3 + (number is complex))
    rows, columns = entries[:, :2].T.astype(np.int64) - 1
    values = entries[:, 2:].copy().view(number).ravel()
    return scipy.sparse.coo_array((values, (rows, columns)), shape)


def _range(text: str, allowance: Allowance) -> Variable:
    """It is stored as its first value, its limit and its step; with no step, as its length."""
    first, limit, step = _numbers(text).tolist()
    rounding = 3 * math.ulp(1.0) * max(abs(first), abs(limit))
    count = math.floor((limit - first) / step + rounding / abs(step)) + 1 if step else int(limit)
    count = max(count, 0)

    def read() -> Content:
        allowance.allocate(8 * count)
        return first + step * np.arange(count)[None]

    return Variable((1, count), read)
