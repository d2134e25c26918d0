"""Makes one self-contained page of the files in static/."""

import base64
import hashlib
import json
import re
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import Any

_IMPORT = re.compile(r'^import \{[^}]*\} from "\./(\w+\.js)";\n', re.MULTILINE)
_EXPORT = re.compile(r"^export ", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Page:
    """A page's HTML, and its content security policy."""

    html: str
    policy: str  # lets its own script and style run, and nothing else


def static(name: str) -> str:
    return (files(__package__) / "static" / name).read_text("utf-8")


def build_page(name: str, title: str, body: str, data: Any = None, live: bool = False) -> Page:
    """Puts NAME.js and NAME.css round `body`, which is markup. `data` is for the script."""
    style, script = static("style.css") + static(f"{name}.css"), _joined(f"{name}.js", set())
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        "img-src data:; base-uri 'none'; form-action 'none'" + "; connect-src 'self'" * live
    )
    # With no "<" in it, no text can end the element.
    packed = as_json(data).replace("<", "\\u003c")
    html = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>\n<style>{style}</style>'
        f'</head><body>\n{body}\n<script id="data" type="application/json">{packed}</script>\n'
        f'<script type="module">{script}</script></body></html>\n'
    )
    return Page(html, policy)


def as_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def _joined(name: str, taken: set[str]) -> str:
    """A module after those that it imports, since a page from file:// may import none.

    They then share one scope, so no two may declare the same name.
    """
    if name in taken:
        return ""
    taken.add(name)
    source = static(name)
    needed = "".join(_joined(each, taken) for each in _IMPORT.findall(source))
    return needed + _EXPORT.sub("", _IMPORT.sub("", source))


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
