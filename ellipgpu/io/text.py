"""Decodes text however it was saved, and reads numbers however they were written."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO

from .types import Stream

#: Bytes that are decoded at a time.
PIECE = 2**22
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


def decode(content: bytes) -> str:
    """Return the text, with plain spaces, minus signs and line ends."""
    return "".join(pieces(BytesIO(content)))


def pieces(stream: Stream, *, partial: bool = False) -> Iterator[str]:
    """Decode a whole stream, some lines at a time. A `partial` one may end within a character.

    Numbers are ASCII in every legacy code page, so Latin-1 serves for them all.
    """
    stream.seek(0)
    content = stream.read(PIECE)
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    sample = content[:512]
    if encoding == "utf-8" and sample.count(0) > len(sample) // 4:
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    decoder, held = codecs.getincrementaldecoder(encoding)(), ""
    while content:
        following = stream.read(PIECE)
        try:
            text = held + decoder.decode(content, final=not (following or partial))
        except UnicodeDecodeError:
            if encoding != "utf-8":
                raise ValueError(
                    f"it is truncated, or is not the {encoding} text it seems"
                ) from None
            text = held + content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
            decoder.reset()
        # A carriage return at the very end may be half of a line's end.
        end = max(text.rfind("\n"), text.rstrip("\r").rfind("\r")) + 1 if following else len(text)
        text, held, content = text[:end], text[end:], following
        if len(held) > 64 * PIECE:
            raise ValueError(f"it has a line of over {64 * PIECE:,} characters")
        for odd, plain in _TYPOGRAPHY.items():
            if odd[0] in text:
                text = text.replace(odd, plain)
        yield text


def head(start: bytes) -> str:
    """Decode a file's first bytes, or refuse them as not text."""
    with suppress(ValueError):
        if not re.search("[\0-\x08]", text := "".join(pieces(BytesIO(start), partial=True))):
            return text
    raise ValueError(
        "it is in a binary format that ellipgpu does not read. It reads text, and the files of "
        "MATLAB, NumPy, SciPy and PETSc"
    )


def with_plain_exponents(text: str) -> str:
    return _FORTRAN.sub("e", text)


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None
