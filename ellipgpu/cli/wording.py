"""Puts the library's messages in the command's terms."""

import re

_FLAGS = (
    (r"M=Multigrid\(coordinates=\.\.\.\) or Multigrid\(modes=\.\.\.\)", "--coordinates FILE"),
    (r"\bM='([\w-]+)'", r"--precond \1"),
    (r"\b(method|device|kernels)='([\w:-]+)'", r"--\1 \2"),
    (
        r"^method '([\w-]+)' takes no preconditioner M",
        r"--method \1 takes no preconditioner (--precond)",
    ),
    (r"(^|Cause: |closer at )(maxiter|rtol|atol)\b", r"\1--\2"),
    (r"Use rtol, with atol = 0", "Use --rtol, with --atol 0"),
    (r"Loosen the tolerance", "Loosen --rtol"),
    (r"\bxtol=", "--xtol "),
    (r"Loosen xtol", "Loosen --xtol"),
    (r"Use another M\b", "Use another --precond"),
    (r"^coordinates\b", "--coordinates"),
)
_NUMBER = r"\d+(\.\d+)?(e[+-]\d+)?"
_ERROR = rf"; estimated error in x {_NUMBER}(, xtol {_NUMBER})?| The largest est\D+{_NUMBER}\."


def without_error(message: str) -> str:
    """Leave out the estimated error, which the command gives a line of its own."""
    return re.sub(_ERROR, "", message)


def with_flags(message: str) -> str:
    for pattern, flag in _FLAGS:
        message = re.sub(pattern, flag, message)
    return message
