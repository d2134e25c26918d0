"""YAML, JSON and XML as calibration tools write them, which is seldom by the standard."""

import contextlib
import math
import re
import unicodedata
from typing import Any
from xml.etree import ElementTree

import yaml

Document = dict[str, Any]  # keys are in lower case, and every value is still text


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
        raise ValueError("it is nested too deeply") from error
    return table_of(found)


def table_of(value: Any) -> Document:
    if not isinstance(value, dict):
        return {}
    return {str(key).strip().lower(): item for key, item in value.items()}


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
    if name not in table:
        raise ValueError(f"{name} is missing")
    value = table_of(table[name]).get("data", table[name])
    rows = value.split() if isinstance(value, str) else value
    if not isinstance(rows, list) or len(rows) > 100:
        raise ValueError(f"{name} is not a short list of numbers")
    items = [item for row in rows for item in (row[:100] if isinstance(row, list) else [row])]
    found = [number(item if isinstance(item, str) else "a list", name) for item in items]
    if count is not None and len(found) != count:
        raise ValueError(f"{name} has {len(found)} numbers, where {count} belong")
    return found


def scalars(table: Document, *names: str) -> list[float]:
    return [numbers(table, name, 1)[0] for name in names]


def first_of(table: Document, *names: str) -> str:
    """The one of these names that the table uses, or else the first."""
    return next((name for name in names if name in table), names[0])


def word(table: Document, name: str, default: str = "") -> str:
    value = table.get(name, default)
    return value.strip().lower() if isinstance(value, str) else default
