"""Names that come from files, made harmless for where they go."""

import hashlib
import os
import re

LONGEST_SLUG = 60
# A spreadsheet that parts cells at semicolons finds a cell's start after each of them too.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def plain(text: str) -> str:
    """With escapes for control characters, changes of direction and bytes that are no text."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def no_formula(text: str) -> str:
    return _FORMULA.sub(r"\1'", plain(text))


def slug(text: str, identity: str) -> str:
    """A folder's name that recalls `text`, and is another for each `identity`."""
    readable = re.sub(r"[^A-Za-z0-9_.=]+", "-", text)[:LONGEST_SLUG].strip("-.=")
    return f"{readable}-{hashlib.sha256(os.fsencode(identity)).hexdigest()[:8]}".lstrip("-")
