"""What the calibrations from boards and from files share: options, and how a result is told."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from robot_runtime.configuration.account import Account, some_of
from robot_runtime.errors import InputError

if TYPE_CHECKING:
    from robot_runtime.calibration.boards.board import Grey
    from robot_runtime.calibration.outcome import BoardCalibration

Item = TypeVar("Item")

BoardSize = Annotated[str, typer.Option("--board", help="The inner corners, such as 7x6.")]
Square = Annotated[float, typer.Option("--square", help="A square's side, in metres.")]
Out = Annotated[Path | None, typer.Option("--out", help="The configuration to write or update.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]
Picture = Annotated[
    Path | None,
    typer.Option("--picture", "--overlay", help="The PNG to check by. Default: beside --out."),
]
# `--left a.png b.png` takes all that a shell's pattern gives, which no declared option can.
CAMERA_OPTIONS = {"ignore_unknown_options": True}


def progress(items: Sequence[Item]) -> Iterable[Item]:
    from rich.console import Console
    from rich.progress import track

    console, hidden = Console(stderr=True), not sys.stderr.isatty()
    return track(items, "Finding boards", console=console, transient=True, disable=hidden)


class Report:
    """Made before the work, so that a wrong destination costs no waiting."""

    def __init__(
        self,
        name: str,
        out: Path | None,
        picture: Path | None,
        as_json: bool,
        template: Path | None = None,
    ) -> None:
        from robot_runtime.calibration.settings_file import written_settings

        self._out, self._as_json, self._asked = out, as_json, picture is not None
        self._template = template
        self.written = written_settings(out) if out else {}
        beside = out.with_name(f"{out.stem}-{name}.png") if out else Path(f"calibrate-{name}.png")
        self._picture = picture or beside
        if self._picture.suffix.lower() != ".png":
            raise InputError(f"--picture {picture}: give a name that ends in .png.")

    def without_picture(self, paths: Sequence[Path]) -> list[Path]:
        """An earlier run's picture may lie among the inputs, but no input may be drawn over."""
        others = [path for path in paths if path.resolve() != self._picture.resolve()]
        if self._asked and len(others) < len(paths):
            raise InputError(f"--picture {self._picture} would overwrite an input. Choose another.")
        return others

    def ring_about(self, centre: Sequence[float]) -> tuple[float, float] | None:
        """The configuration's ring, unless its centre shows that it is another camera's."""
        from robot_runtime.configuration.cameras.named import ring_in

        mirror = self.written.get("omni", {})
        match ring_in(mirror), mirror.get("centre"):
            case (_, outer), [int() | float() as column, int() | float() as row]:
                return ring_in(mirror) if math.dist((column, row), centre) < 0.1 * outer else None
        return ring_in(mirror)

    def tell_boards(
        self, outcome: "BoardCalibration", assumed: Sequence[str] = (), replaces: bool = True
    ) -> None:
        from robot_runtime.calibration.outcome import draw_boards

        outcome.require_sound()
        views, each = outcome.views, outcome.view_rms
        names = [str(shot[0]) for shot in views.shots]
        skipped = {str(shot[0]): reason for shot, reason in views.skipped.items()}
        figures = {
            "rms_px": round(outcome.rms, 4),
            "views": len(names),
            "view_rms_px": dict(zip(names, each.round(4).tolist(), strict=True)),
            "skipped": skipped,
            "sigmas": outcome.sigmas,
        }
        spread = ", ".join(f"{name} {value}" for name, value in outcome.sigmas.items())
        lines = [
            f"{outcome.rms:.3f} px RMS over {len(names)} of {len(names) + len(skipped)} views; "
            f"the worst is {names[each.argmax()]}, at {each.max():.2f} px.",
            f"One standard deviation: {spread}.",
        ]
        account = Account(
            [f"{len(names)} views of the board: {some_of(names)}"],
            ["the board is flat, and as --board and --square say", *assumed],
            [f"{name}: {reason}" for name, reason in skipped.items()],
        )
        drawing, notes = draw_boards(outcome), outcome.warnings
        self.tell(
            outcome.section, outcome.settings, figures, lines, notes, drawing, account, replaces
        )

    def tell(
        self,
        section: str,
        settings: dict[str, Any],
        figures: dict[str, Any],
        lines: Sequence[str],
        notes: Sequence[str],
        drawing: "Grey",
        account: Account,
        replaces: bool = True,
    ) -> None:
        """`replaces`: the settings describe the camera anew, so its old description goes."""
        from robot_runtime.calibration.settings_file import edited, update_settings
        from robot_runtime.configuration.cameras.named import REPLACED

        old = (*REPLACED[section], "calibration") if replaces else ()
        changes = {f"{section}.{name}": None for name in old if name not in settings}
        changes |= _dotted(section, settings)
        if section == "omni" and replaces:
            changes.setdefault("omni.radii", None)
            if self.ring_about(settings["centre"]):  # the user may have narrowed it
                del changes["omni.radii"]
        if self._out:
            update_settings(self._out, changes, self._template)
        drawn, notes = self._draw(drawing), [*notes]
        if not drawn:
            notes.append(f"Could not write {self._picture}. Choose another with --picture.")
        if self._as_json:
            places = {"out": self._out and str(self._out), "picture": drawn, "notes": notes}
            told_of = figures | {"section": section} | settings
            print(json.dumps(told_of | places | account.as_table()))
            return
        # As comments, so that all of the output is a configuration.
        told = [*lines, *notes]
        told += [f"Look at {drawn}."] if drawn else []
        told += [f"Wrote {self._out}." if self._out else "--out CONFIG writes these settings."]
        text = "".join(f"# {line}\n" for line in told) + "\n" + edited("", changes) + "\n"
        text += "".join(f"# {line}\n" for line in account.lines())
        print(text.encode(errors="replace").decode(), end="")

    def _draw(self, drawing: "Grey") -> str | None:
        import cv2

        from robot_runtime.calibration.settings_file import write_atomically

        try:
            write_atomically(self._picture, cv2.imencode(".png", drawing)[1].tobytes())
        except InputError:
            return None
        return str(self._picture)


def _dotted(prefix: str, value: Any) -> dict[str, Any]:
    """Key by key, so that a comment beside one stays."""
    if not isinstance(value, dict):
        return {prefix: value}
    return {k: v for name in value for k, v in _dotted(f"{prefix}.{name}", value[name]).items()}
