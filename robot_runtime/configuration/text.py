"""Text files as editors and spreadsheets save them."""

import codecs
import contextlib
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from robot_runtime.errors import InputError

LONGEST_LINE = 4_000_000  # characters
LARGEST_TEXT = 16_000_000  # characters of a file that is read whole
_LONGEST_PADDING = 1_000_000_000
_PADDING = "\0\x1a"  # what a power cut, or DOS, leaves at the end
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "cp932", "gbk", "cp949")

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path) -> Iterator[str]:
    """The file's lines with plain line ends, in the encoding that its first bytes show."""
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.peek(1024)[:1024])
            # Bytes of a legacy code page pass through: harmless in a comment, judged in a value.
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
            with io.TextIOWrapper(file, encoding, errors) as text:
                yield from _lines(path, text)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error


def read_text(path: Path) -> str:
    """The whole of a small file."""
    text, size = io.StringIO(), 0
    for line in read_lines(path):
        if (size := size + text.write(line)) > LARGEST_TEXT:
            raise InputError(
                f"{path} is too large: the limit for such a file is {LARGEST_TEXT // 10**6} MB. "
                "Check that it is the right one."
            )
    return text.getvalue()


def encoded_like(path: Path, text: str) -> bytes:
    """`text` with the encoding, mark and line ends of a file that `read_text` has read."""
    content = path.read_bytes()
    encoding = _encoding(content[:1024])
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if content.startswith(codecs.BOM_UTF16_LE) else "-be"
    before = content.decode(encoding, "replace")
    line_end = re.search(r"\r\n?|\n", before)
    text = "\ufeff" * before.startswith("\ufeff") + text
    return text.replace("\n", line_end[0] if line_end else "\n").encode(encoding, "surrogateescape")


def is_undecoded(text: str) -> bool:
    """Whether `read_lines` has passed on bytes of a code page in it."""
    return any("\udc80" <= letter <= "\udcff" for letter in text)


def locate(folder: Path, name: str) -> Path | None:
    """The existing file or folder that a text file means, though it was written on Windows.

    A code page is never guessed: the one that counts is that in which the name exists.
    """
    spellings = [name]
    if is_undecoded(name):
        written = name.encode("utf-8", "surrogateescape")
        spellings += [written.decode(page, "replace") for page in _CODE_PAGES]
    for spelling in spellings:
        parts = PurePosixPath(spelling.replace("\\", "/")).parts
        # The path of another computer's drive may end with one that leads on from this folder.
        foreign = spelling[1:3] in (":\\", ":/") or spelling.startswith("\\\\")
        for start in range(1, len(parts)) if foreign else [0]:
            if found := _descend(folder, parts[start:]):
                return found
    return None


def entry(folder: Path, name: str) -> Path:
    """The folder's entry of that name, in whatever letter case."""
    with contextlib.suppress(OSError, ValueError):
        if not (folder / name).exists():
            with os.scandir(folder) as entries:  # pathlib would list them all first
                matches = (each.name for each in entries if each.name.lower() == name.lower())
                return folder / min(matches, default=name)
    return folder / name


def _descend(folder: Path, parts: tuple[str, ...]) -> Path | None:
    if not parts:
        return None
    for part in parts[:-1]:
        folder = entry(folder, part)
    # A folder of pictures is too long to search for each row.
    last = parts[-1]
    stem, dot, suffix = last.rpartition(".")
    for spelling in (last, last.lower(), last.upper(), stem + dot + suffix.swapcase()):
        try:
            if (folder / spelling).exists():
                return folder / spelling
        except OSError:
            return None
    return None


def _encoding(start: bytes) -> str:
    if marked := next((name for mark, name in _MARKS if start.startswith(mark)), None):
        return marked
    # With no mark, the zero bytes beside the letters of ASCII give the wide encodings away.
    start = start.rstrip(b"\0")
    zeros = [start[place::4].count(0) > len(start) / 8 for place in range(4)]
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]), "utf-8")


def _lines(path: Path, text: io.TextIOWrapper) -> Iterator[str]:
    for number, padded in enumerate(iter(lambda: text.readline(LONGEST_LINE + 1), ""), 1):
        line = padded.rstrip(_PADDING)
        if "\0" in line or (len(padded) > LONGEST_LINE >= len(line) and not _ends_padded(text)):
            raise InputError(f"{path}, line {number}: not UTF-8 text. Save it as UTF-8.")
        if len(line) > LONGEST_LINE:
            raise InputError(
                f"{path}, line {number} is too long: the limit is {LONGEST_LINE:,} characters. "
                "Check that it is the right file."
            )
        yield line.lstrip("\ufeff")  # files that were joined have a mark in mid-file


def _ends_padded(text: io.TextIOWrapper) -> bool:
    for _ in range(_LONGEST_PADDING // LONGEST_LINE):
        if not (piece := text.read(LONGEST_LINE)):
            return True
        if piece.count("\0") + piece.count("\x1a") < len(piece):
            break
    return False
