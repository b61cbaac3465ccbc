"""The text of a local file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from typing import Any, NamedTuple

from jaxsk._core.errors import InputError

_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNPACKED_LIMIT = 2**30  # bytes; a larger file may still unpack to a hundred times its size
_CONTROL = re.compile(b"[\x00-\x08\x0e-\x19\x1c-\x1e]")


class Source(NamedTuple):
    """A file's text in UTF-8, with `\\n` after every line."""

    name: str
    text: bytes
    encoding_guessed: bool


def read_source(path: Any, encoding: str | None = None) -> Source:
    """Reads a local path or an open file. A URL is never fetched."""
    name, content = _read(path)
    if isinstance(content, str):
        text, guessed = content.encode(errors="replace"), False
    else:
        text, guessed = _as_utf8(_unpack(content, name), encoding, name)
    text = text.rstrip(b"\x1a")  # the end-of-file mark of old DOS programs
    if not text.isascii():  # files that were joined have a byte-order mark at each seam
        text = text.replace(codecs.BOM_UTF8, b"")
    if b"\x00" in text or _CONTROL.search(text, 0, 4096):
        raise InputError(f"{name} is not a text file: save it as CSV, or pass encoding=.")
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not text or text.isspace():
        raise InputError(f"{name} is empty: it needs a header, and a row for each site.")
    return Source(name, text.rstrip(b"\n") + b"\n", guessed)


def _read(path: Any) -> tuple[str, bytes | str]:
    is_open = hasattr(path, "read")
    if not is_open and not isinstance(path, str | os.PathLike):
        raise InputError(
            f"A CSV file is given by its path or as an open file, not as a {type(path).__name__}. "
            f"For a frame, use Data.from_frame."
        )
    label = getattr(path, "name", None) if is_open else os.fspath(path)
    name = repr(label[-200:]) if isinstance(label, str) else "The file"
    try:
        if is_open:
            return name, path.read()
        with open(os.path.expanduser(path), "rb") as file:
            return name, file.read()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        advice = "download it first" if "://" in name else "check the path"
        advice = "open it in binary mode, or give its path" if is_open else advice
        raise InputError(f"{name} cannot be read ({cause}): {advice}.") from None


def _unpack(content: bytes, name: str) -> bytes:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook or a zip archive: save or unpack it as CSV.")
    opener = next((f for magic, f in _OPENERS.items() if re.match(magic, content)), None)
    if opener is None:
        return content
    limit, unpacked = max(_UNPACKED_LIMIT, 100 * len(content)), io.BytesIO()
    try:
        with opener(io.BytesIO(content)) as file:
            while unpacked.write(file.read(2**20)):
                if unpacked.tell() > limit:
                    raise InputError(f"{name} unpacks to over {limit:,} bytes: unpack it first.")
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InputError(f"{name} is compressed, but damaged or cut short: copy it anew.") from None
    return unpacked.getvalue()


def _as_utf8(content: bytes, encoding: str | None, name: str) -> tuple[bytes, bool]:
    """The text, and whether its encoding is a guess."""
    encoding = encoding or _evident_encoding(content)
    if encoding is not None:
        try:
            return content.decode(encoding).encode(), False
        except UnicodeError:
            raise InputError(f"{name} is not {encoding} text: pass the right encoding=.") from None
        except (LookupError, TypeError, ValueError):
            raise InputError(f"There is no encoding {encoding!r}: try 'cp1252'.") from None
    if content.isascii():
        return content, False
    try:
        content.decode()
    except UnicodeError:
        # Line by line, since a file may have been edited or joined on another system.
        return b"".join(map(_line_as_utf8, content.splitlines(keepends=True))), True
    return content, False


def _line_as_utf8(line: bytes) -> bytes:
    try:
        line.decode()
    except UnicodeError:
        # Code pages agree on digits and delimiters, so a wrong guess can only garble a name.
        # Bytes that this one lacks become escapes, which keeps different labels different.
        return line.decode("cp1252", "backslashreplace").encode()
    return line


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = content[:4096:2], content[1:4096:2]
    for high, low, encoding in [(odd, even, "utf-16-le"), (even, odd, "utf-16-be")]:
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None
