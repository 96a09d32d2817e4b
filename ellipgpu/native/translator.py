"""Translates a loop from Python to LLVM. No other module imports Numba."""

from collections import namedtuple
from functools import cache
from types import FunctionType

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from .intrinsics import Builder, Intrinsic, Kind, Value, globals_of


def translate(function: FunctionType, kinds: tuple[Kind, ...], exact: bool) -> tuple[str, str]:
    """Return the name of a C function for arguments of these kinds, and the LLVM that has it."""
    signature = types.int64(*map(_numba_type, kinds))
    compiled = numba.cfunc(signature, **_settings(exact))(_for_numba(function, exact))
    return compiled.native_name, compiled.inspect_llvm()


def _settings(exact: bool) -> dict[str, object]:
    fastmath = False if exact else {"reassoc", "contract"}
    return {"error_model": "numpy", "boundscheck": False, "fastmath": fastmath}


@cache
def _numba_type(kind: Kind) -> types.Type:
    if isinstance(kind, tuple):
        names, members = kind
        fields = namedtuple("Fields", names, rename=True)  # type: ignore[misc]
        return types.NamedTuple([_numba_type(member) for member in members], fields)
    if kind in ("int", "float"):
        return types.int64 if kind == "int" else types.float64
    return types.CPointer(numba.from_dtype(np.dtype(kind)))


def _for_numba(function: FunctionType, exact: bool) -> FunctionType:
    """Return a copy of the function that sees its helpers and intrinsics in Numba's forms."""
    names = dict(function.__globals__)
    for name, value in globals_of(function).items():
        if isinstance(value, Intrinsic):
            names[name] = _intrinsic(value)
        elif isinstance(value, FunctionType):
            names[name] = _helper(value, exact)
    return FunctionType(function.__code__, names, function.__name__, function.__defaults__)


@cache
def _helper(function: FunctionType, exact: bool) -> object:
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # they take time to compile
    return numba.njit(**_settings(exact), **wrappers)(_for_numba(function, exact))


@cache
def _intrinsic(operation: Intrinsic) -> object:
    def typed(typing_context: object, *given: types.Type) -> tuple[object, object]:
        wanted = types.StarArgTuple([_widened(kind) for kind in given])

        def generate(context: Value, builder: Builder, signature: Value, values: Value) -> Value:
            (packed,) = values
            arguments = [builder.extract_value(packed, k) for k in range(len(given))]
            return operation.write(builder, *arguments)

        result = {"int": types.int64, "float": types.float64, "pointer": given[0]}[operation.result]
        return numba.core.typing.signature(result, wanted), generate

    return intrinsic(typed)


def _widened(kind: types.Type) -> types.Type:
    if isinstance(kind, types.Integer):
        return types.int64
    return types.float64 if isinstance(kind, types.Float) else kind
