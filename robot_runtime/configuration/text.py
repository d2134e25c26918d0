"""Text files as editors and spreadsheets save them."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from robot_runtime.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path) -> Iterator[str]:
    """The file's lines with plain line ends, in the encoding its byte-order mark names."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
        # Bytes of a legacy code page pass through: harmless in a comment, refused in a value.
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        with path.open(encoding=encoding, errors=errors) as text:
            for number, padded in enumerate(text, 1):
                line = padded.rstrip("\0\x1a")  # what a power cut, or DOS, leaves at the end
                if "\0" in line:
                    raise InputError(f"{path}, line {number}: not UTF-8 text. Save it as UTF-8.")
                yield line
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error


def read_text(path: Path) -> str:
    """The whole of a small file."""
    return "".join(read_lines(path))
