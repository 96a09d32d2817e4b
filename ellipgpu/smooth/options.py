"""The methods' own settings."""

import math
from collections.abc import Mapping
from numbers import Real

#: The paper's constants for the Wolfe search.
WOLFE_DEFAULTS = {"a": 10.0, "m1": 0.1, "m2": 0.9}
WOLFE = tuple(WOLFE_DEFAULTS)


def check_options(
    options: Mapping[str, object] | None, method: str, known: tuple[str, ...]
) -> dict[str, float]:
    """Return the options of `method`, with the defaults filled in."""
    settings = dict(WOLFE_DEFAULTS)
    if options is None:
        return settings
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {type(options).__name__}")
    for name, value in options.items():
        if name not in known:
            takes = ", ".join(map(repr, known)) or "none"
            raise ValueError(f"unknown option {name!r}: method {method!r} takes {takes}")
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise ValueError(f"option {name!r} must be a positive finite number, not {value!r}")
        settings[name] = float(value)
    if not (settings["a"] > 1 and settings["m1"] < settings["m2"] < 1):
        raise ValueError("the Wolfe search needs a > 1 and 0 < m1 < m2 < 1")
    return settings
