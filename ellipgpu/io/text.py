"""Decodes text however it was saved, and reads numbers however they were written."""

import codecs
import re
from contextlib import suppress

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY = {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", "\ufeff": "", "\u2212": "-", "\xa0": " "}
_TYPOGRAPHY |= {"\u202f": " ", "\u200b": "", "\f": " ", "\x1a": ""}
#: Fortran writes 1.5D+03, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD](?=[-+]?\d)|(?=[-+]\d{3}(?![\d.\w])))")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity|nan)", re.I | re.A)


def decode(content: bytes, *, partial: bool = False) -> str:
    """Return the text, with plain spaces, minus signs and line ends.

    Numbers are ASCII in every legacy code page, so Latin-1 serves for them all.
    """
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    sample = content[:512]
    if encoding == "utf-8" and sample.count(0) > len(sample) // 4:
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(content, final=not partial)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"it is truncated, or is not the {encoding} text it seems") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    for odd, plain in _TYPOGRAPHY.items():
        text = text.replace(odd, plain)
    return text


def head(start: bytes) -> str:
    """Decode a file's first bytes, or refuse them as not text."""
    with suppress(ValueError):
        if not re.search("[\0-\x08]", text := decode(start, partial=True)):
            return text
    raise ValueError(
        "it is in a binary format that ellipgpu does not read. It reads Matrix Market, .mat, "
        ".npz and .npy files, and vectors as text"
    )


def with_plain_exponents(text: str) -> str:
    return _FORTRAN.sub("e", text)


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None
