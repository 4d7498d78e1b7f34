"""The one way from a path to text: decompression, character encoding, line ends and numbers."""

import bz2
import gzip
import io
import lzma
import math
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import IO

import charset_normalizer
import ncompress

from jaxorb.errors import InputError

FilePath = str | PathLike[str]

#: The most that a file may hold, before and after decompression.
MAX_BYTES = 512 * 2**20
#: EGM2008, the longest file that we take, has 2.4 million lines.
MAX_LINES, MAX_LINE_LENGTH = 4_000_000, 10_000
_MAX_LAYERS = 3
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[deq]([+-]?\d+)|([+-]\d{3}))?", re.IGNORECASE | re.ASCII)
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A few accented names among numbers cannot tell one code page from another, so only the Western are offered.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
# charset-normalizer scores prose under 0.2, numbers with accented names up to 3.2, and misread UTF-16 at 4.
_MOST_DISORDER = 3.75
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_OFFICE = "this is a spreadsheet or an office document; save it as CSV."
_NOT_TEXT = {
    rb".{257}ustar[ \0]": "this is a tar archive; unpack it and name the files.",
    rb"\xd0\xcf\x11\xe0": _OFFICE,
    rb"%PDF-": "this is a PDF document; give the data as a text file.",
}


def stored_bytes(path: FilePath) -> bytes:
    """The bytes of a file as they lie on the disk."""
    try:
        with Path(path).open("rb") as stream:
            return _read_limited(stream, path)
    except FileNotFoundError:
        raise InputError("no such file.", path) from None
    except IsADirectoryError:
        raise InputError("this is a folder; name the files in it.", path) from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror or error}).", path) from None


def unpacked(data: bytes, path: FilePath) -> bytes:
    """`data` with every layer of gzip, Unix compress, bzip2, xz or a zip of one file removed."""
    for _ in range(_MAX_LAYERS + 1):
        inner = _unpack(data, path)
        if inner is None:
            return data
        data = inner
    raise InputError(f"compressed more than {_MAX_LAYERS} times over; unpack it first.", path)


def decode(data: bytes, path: FilePath) -> str:
    """UTF-8, UTF-16, UTF-32 or Latin-1 bytes as text with "\\n" line ends and no byte-order mark."""
    return text_and_encoding(data, path)[0]


def text_and_encoding(data: bytes, path: FilePath) -> tuple[str, str]:
    """As `decode`, with Python's name of the encoding."""
    for mark, cause in _NOT_TEXT.items():
        if re.match(mark, data, re.DOTALL):
            raise InputError(cause, path)
    readings = charset_normalizer.from_bytes(
        data,
        steps=1,
        threshold=_MOST_DISORDER,
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
        enable_fallback=False,
    )
    # They are ranked by likeness to prose, which a table lacks, so lines and valid UTF-8 count for more.
    best = min(readings, key=lambda one: ("\n" not in str(one), one.encoding != "utf_8"), default=None)
    # DOS editors end a file with Ctrl-Z, and tape archives pad it with zeros.
    text = str(best).rstrip("\x00\x1a")
    if best is None or "\x00" in text or len(_CONTROL.findall(text, 0, 4096)) > 16:
        raise InputError("binary data where text was expected, or UTF-16 text that is cut short.", path)
    for old, new in (("\ufeff", ""), ("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\xa0", " ")):
        text = text.replace(old, new)
    return unicodedata.normalize("NFC", text.replace("\u2212", "-")), best.encoding


def read_text(path: FilePath) -> str:
    """The text of a file, however it is compressed and encoded."""
    return decode(unpacked(stored_bytes(path), path), path)


def split_lines(text: str, path: FilePath) -> list[str]:
    """The lines of `text`, within limits that bound the memory which splitting takes."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"beyond the limit of {MAX_LINES} lines. Split or thin the file.", path)
    lines = text.split("\n")
    if (longest := max(map(len, lines))) > MAX_LINE_LENGTH:
        number = next(number for number, line in enumerate(lines, 1) if len(line) == longest)
        raise InputError(f"beyond the limit of {MAX_LINE_LENGTH} characters in a line.", path, number)
    return lines


def is_cut_short(column: Sequence[str]) -> bool:
    """Whether the last of `column` has the form of only the start of those before it, as 1.5 after 2.75."""
    *earlier, last = (
        re.sub(r"\d", "0", re.sub(r"^[+-]?\d*(?=\.)|^[+-]|(?<=\d[ed])[+-]", "", text.lower()))
        for text in column[-20:]
    )
    last = re.sub(r"^0+$", "", last) if any(form[:1] == "." for form in earlier) else last
    return not last.startswith(tuple(earlier)) and any(form.startswith(last) for form in earlier)


def parse_number(token: str, path: FilePath | None = None, line: int | None = None) -> float:
    """A finite number with a decimal point or comma, and an E or Fortran exponent (1.5D-3, 1.5-103)."""
    token = token.strip()
    if _TWO_READINGS.fullmatch(token):
        cause = f'the comma in "{token}" may mark decimals or thousands. Write decimal points.'
        raise InputError(cause, path, line)
    # A final comma separates; it is no decimal mark.
    pointed = token.replace(",", ".") if token[-1:] != "," else token
    match = _NUMBER.fullmatch(pointed) if len(token) < 400 else None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
    if not math.isfinite(value):
        found = f'"{token[:40]}"' if token else "nothing"
        raise InputError(f"expected a finite number, found {found}. Correct or remove it.", path, line)
    return value


class _LimitedBuffer(io.BytesIO):
    def write(self, data: bytes) -> int:  # type: ignore[override]
        if self.tell() + len(data) > MAX_BYTES:
            raise OverflowError
        return super().write(data)


def _too_large(path: FilePath) -> InputError:
    limit = MAX_BYTES // 2**20
    return InputError(f"holds more than the limit of {limit} MiB once unpacked; split it.", path)


def _read_limited(stream: IO[bytes] | io.BufferedIOBase, path: FilePath) -> bytes:
    buffer = _LimitedBuffer()
    try:
        while chunk := stream.read(2**20):
            buffer.write(chunk)
    except OverflowError:
        raise _too_large(path) from None
    return buffer.getvalue()


def _unpack(data: bytes, path: FilePath) -> bytes | None:
    """One layer of compression removed, or None if there is none."""
    packed = io.BytesIO(data)
    try:
        if data.startswith(b"\x1f\x8b"):
            return _read_limited(gzip.GzipFile(fileobj=packed), path)
        if re.match(rb"BZh[1-9]", data):
            return _read_limited(bz2.BZ2File(packed), path)
        if data.startswith(b"\xfd7zXZ\x00"):
            return _read_limited(lzma.LZMAFile(packed), path)
        if data.startswith(b"\x1f\x9d"):
            buffer = _LimitedBuffer()
            ncompress.decompress(packed, buffer)
            return buffer.getvalue()
        if data.startswith(b"PK\x03\x04"):
            return _only_member(zipfile.ZipFile(packed), path)
    except InputError:
        raise
    except OverflowError:
        raise _too_large(path) from None
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(
            "the compressed data are damaged or cut short; fetch the file again.", path
        ) from None
    return None


def _only_member(archive: zipfile.ZipFile, path: FilePath) -> bytes:
    members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
    if any(member.filename in ("[Content_Types].xml", "mimetype") for member in members):
        raise InputError(_OFFICE, path)
    if len(members) != 1:
        raise InputError(f"a zip archive of {len(members)} files; unpack it and name the files.", path)
    return _read_limited(archive.open(members[0]), path)
