"""YAML, JSON and XML as calibration tools write them, which is seldom by the standard."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any
from xml.etree import ElementTree

import yaml

MOST_NUMBERS = 100  # in a list, and in each of its rows


class Document:
    """A table whose values are still text, and which remembers the keys that were read.

    `camera_matrix`, `cameraMatrix` and `camera matrix` are one key.
    """

    def __init__(self, table: Any = None) -> None:
        pairs = table.items() if isinstance(table, dict) else ()
        self._entries = {plain(key): (str(key).strip(), value) for key, value in pairs}
        self._taken: dict[str, Any] = {}

    def __contains__(self, name: str) -> bool:
        return plain(name) in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __getitem__(self, name: str) -> Any:
        if (key := plain(name)) not in self._entries:
            raise ValueError(f"{name} is missing")
        if key not in self._taken:
            value = self._entries[key][1]
            self._taken[key] = [*map(_wrapped, value)] if type(value) is list else _wrapped(value)
        return self._taken[key]

    def peek(self, name: str) -> Any:
        """The value as it was parsed, or None. This does not count as reading it."""
        return self._entries.get(plain(name), (name, None))[1]

    def table(self, name: str) -> "Document":
        """Empty if there is none of that name."""
        return self[name] if isinstance(self.peek(name), dict) else Document()

    def tables(self, name: str) -> list["Document"]:
        found = self[name]
        if not isinstance(found, list) or not all(isinstance(each, Document) for each in found):
            raise ValueError(f"{name} is not a list of tables")
        return found

    def unused(self) -> list[str]:
        """The keys that were not read, as the file spells them, at whatever depth."""
        names = []
        for key, (spelt, _) in self._entries.items():
            value = self._taken.get(key)
            for inner in value if isinstance(value, list) else [value]:
                if inner is None:
                    names.append(spelt)
                elif isinstance(inner, Document) and "data" not in inner:
                    names += inner.unused()
        return list(dict.fromkeys(names))


def plain(name: object) -> str:
    """In lower case, with nothing between its words."""
    return re.sub(r"[\W_]", "", str(name).lower())


def _wrapped(value: Any) -> Any:
    return Document(value) if isinstance(value, dict) else value


def parse_document(text: str) -> Document:
    """Raises ValueError. Empty for text that holds no table."""
    text = text.encode(errors="replace").decode().strip()  # a code page's bytes, in a comment
    text = unicodedata.normalize("NFKC", text)  # what is copied from a page has no-break spaces
    try:
        if text.startswith("<"):
            found = _from_xml(ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text)))
        else:
            found = _from_yaml(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not whole XML: {error}") from error
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise ValueError(f"it is not YAML{f' at line {mark.line + 1}' if mark else ''}") from error
    except RecursionError as error:
        raise ValueError("it is nested too deeply: the limit is some hundreds of levels") from error
    return Document(found)


def _from_yaml(text: str) -> Any:
    # OpenCV's first line is not YAML, nor is a Windows path in quotes, nor are tabs.
    text = re.sub(r"(?m)^(%YAML|```).*$", "", text).replace("\\", "/")

    def load(tab: int) -> Any:
        # This loader builds only text, lists and tables, whatever the tags say.
        documents = yaml.load_all(text.expandtabs(tab), yaml.BaseLoader)
        return next((each for each in documents if isinstance(each, dict)), None)

    with contextlib.suppress(yaml.YAMLError):
        return load(4)
    return load(2)


def _from_xml(element: ElementTree.Element) -> Any:
    if len(element):
        return {child.tag: _from_xml(child) for child in element}
    return (element.text or "").strip().strip('"')


def number(text: Any, name: str) -> float:
    """A comma within one number can only be a decimal one."""
    try:
        value = float(str(text).replace(",", ".").replace("−", "-"))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e30:
        raise ValueError(f"{name} has {str(text)[:30]!r} where a number belongs")
    return value


def numbers(table: Document, name: str, count: int | None = None) -> list[float]:
    """A number, a list, a list of rows, or a matrix with `data`, as one flat list."""
    value = table[name]
    value = value["data"] if isinstance(value, Document) and "data" in value else value
    # Scripts often save a list as its text.
    rows = re.sub(r"[\[\]()]|,(?=\s|$)", " ", value).split() if isinstance(value, str) else value
    if not isinstance(rows, list) or len(rows) > MOST_NUMBERS:
        raise ValueError(f"{name} is not a list of at most {MOST_NUMBERS} numbers")
    items = [x for row in rows for x in (row[:MOST_NUMBERS] if isinstance(row, list) else [row])]
    found = [number(item if isinstance(item, str) else "a list", name) for item in items]
    if count is not None and len(found) != count:
        raise ValueError(f"{name} has {len(found)} numbers, where {count} belong")
    return found


def scalars(table: Document, *names: str) -> list[float]:
    return [numbers(table, name, 1)[0] for name in names]


def found_in(table: Document, names: Iterable[str]) -> str | None:
    """The first of these names that the table uses."""
    return next((name for name in names if name in table), None)


def first_of(table: Document, *names: str) -> str:
    """The one of these names that the table uses, or else the first."""
    return found_in(table, names) or names[0]


def word(table: Document, name: str, default: str = "") -> str:
    return str(table[name]).strip().lower() if isinstance(table.peek(name), str) else default
