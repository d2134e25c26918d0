"""Write docs/configuration.md from the schema and the drivers: python tools/configuration_page.py

A setting's docstring is its explanation. A test fails while the page is stale.
"""

import json
import typing
from collections.abc import Iterator
from importlib.metadata import entry_points
from pathlib import Path

from pydantic import BaseModel

from robot_runtime.configuration.schema import Configuration

PAGE = Path(__file__).parents[1] / "docs" / "configuration.md"

INTRODUCTION = """\
<!-- Written by tools/configuration_page.py from the settings' docstrings. Edit those. -->
# Configuration

One TOML file describes a robot; `config/` has some to start from. An unknown key, a value out of
range or a contradiction stops the command with one message and exit code 2.

```toml
pipeline = "omni-lines"

[omni]
position = [0.12, 0.0, 0.7]
forward_deg = 90
```

`run` and `replay` take `--set dotted.key=value` any number of times; a value that is not TOML is
a string. A path in a file is relative to that file, and one in `--set` to the working folder.

Units are metres, seconds and radians unless a name says otherwise. The robot frame is x forward,
y left and z up, with its origin on the turning axis. The map frame is the robot's first pose,
in the run that began the map, unless a [hint](maps.md#the-sites-frame) set its origin.
Pixel (0, 0) is the centre of the top-left pixel, and pairs are
column, row.
"""
DEVICES = """\
## Devices

Each device has a table `[devices.NAME]`, with a name of your choice. It holds `driver`, and then
the settings of that [driver](drivers.md).

```toml
[devices.wheels]
driver = "rflex"
port = "/dev/ttyUSB0"
```
"""
FURTHER = {
    "": "[Pipelines](pipelines.md)",
    "omni": "[Calibration](calibration.md)",
    "stereo": "[Calibration](calibration.md#chessboards)",
    "wheels": "[the motion model](pipelines.md#the-motion-model)",
    "imu": "[the gyro](pipelines.md#the-gyro)",
    "laser": "[the laser](pipelines/wheels.md)",
    "filter": "[the filter](pipelines/omni-lines.md#the-filter)",
    "particles": "[its method](pipelines/stereo-particles.md)",
    "map": "[Saved maps](maps.md#saved-maps)",
    "source": "[Recordings](recordings.md)",
    "telemetry": "[Telemetry](telemetry.md)",
    "control": "[Control](service.md#control)",
    "access": "[Access](service.md#access)",
    "log": "[The log](service.md#the-log)",
}
KINDS = {"string": "text", "boolean": "`true`, `false`"}


def page() -> str:
    parts = [INTRODUCTION, f"See also {FURTHER['']}.\n", table(Configuration, "")]
    for name, field in Configuration.model_fields.items():
        if model := model_in(field.annotation):
            parts.append(section(f"## `[{name}]`", model, f"{name}.", FURTHER.get(name)))
    parts.append(DEVICES)
    for point in sorted(entry_points(group="robot_runtime.drivers"), key=lambda point: point.name):
        if point.module.startswith("robot_drivers."):
            parts.append(section(f"### `{point.name}`", point.load().Settings, "", None))
    return "\n".join(parts)


def section(heading: str, model: type[BaseModel], prefix: str, further: str | None) -> str:
    see = f" See {further}." if further else ""
    return f"{heading}\n\n{one_line(model.__doc__)}{see}\n\n{table(model, prefix)}"


def table(model: type[BaseModel], prefix: str) -> str:
    head = "| Setting | Default | Takes | Meaning |\n|---|---|---|---|\n"
    return head + "".join(f"| {' | '.join(cells)} |\n" for cells in rows(model, prefix))


def rows(model: type[BaseModel], prefix: str) -> Iterator[tuple[str, str, str, str]]:
    schemas = model.model_json_schema()["properties"]
    for name, field in model.model_fields.items():
        inner = model_in(field.annotation)
        if model is Configuration and (inner or name == "devices"):
            continue  # it has a section of its own
        meaning = field.description or (inner and inner.__doc__)
        if not meaning:
            raise ValueError(f"{model.__name__}.{name} has no docstring: give it one")
        if field.is_required():
            default = "required"
        else:
            default = "" if inner or field.default is None else literal(field.default)
        yield f"`{prefix}{name}`", default, takes(schemas[name]), one_line(meaning)
        if inner:
            yield from rows(inner, f"{prefix}{name}.")


def model_in(annotation: object) -> type[BaseModel] | None:
    """The table that a setting is, optional or not."""
    kinds = (annotation, *typing.get_args(annotation))
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None)


def takes(schema: dict) -> str:
    """A JSON schema in words."""
    if "anyOf" in schema:
        return ", or ".join(takes(one) for one in schema["anyOf"] if one.get("type") != "null")
    if "enum" in schema or "const" in schema:
        return ", ".join(map(literal, schema.get("enum") or [schema["const"]]))
    if "type" not in schema:
        return "table"
    if items := schema.get("prefixItems"):
        alike = all(item == items[0] for item in items)
        return f"{len(items)} {items[0]['type']}s{bounds(items[0]) if alike else ''}"
    if schema["type"] == "array":
        return f"list of {takes(schema['items'])}".replace("of number", "of numbers")
    return KINDS.get(schema["type"], schema["type"]) + bounds(schema)


def bounds(schema: dict) -> str:
    words = {"minimum": "from", "exclusiveMinimum": "over", "maximum": "to"}
    if "minimum" in schema:
        del words["exclusiveMinimum"]  # a narrower bound on a type that is already positive
    found = [f"{word} {schema[key]:.10g}" for key, word in words.items() if key in schema]
    return f" {' '.join(found)}" if found else ""


def literal(value: object) -> str:
    return f"`{json.dumps(value)}`"  # for these values, JSON is TOML


def one_line(text: str) -> str:
    return " ".join(text.split())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
