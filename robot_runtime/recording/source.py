"""Opens anything that can be played: a recording folder, a logged run or an outside format."""

import dataclasses
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.account import Account
from robot_runtime.configuration.loader import (
    build_configuration,
    load_table,
    overridden,
    validate,
)
from robot_runtime.configuration.schema import EYES, Configuration
from robot_runtime.configuration.service import SourceSettings
from robot_runtime.configuration.text import entry
from robot_runtime.errors import InputError
from robot_runtime.messages import Sample
from robot_runtime.recording.folder import FolderReader
from robot_runtime.recording.formats.detect import Opener, detect, is_recording_folder
from robot_runtime.recording.formats.frames import rotation_deg
from robot_runtime.recording.formats.layout import Layout
from robot_runtime.recording.log.reader import LogReader, Run, is_log
from robot_runtime.recording.maps.starting_map import StartingMap, choose_map
from robot_runtime.recording.pictures import load_mask
from robot_runtime.recording.streams import Streams
from robot_runtime.recording.tables.scan_table import SCANS
from robot_runtime.recording.truth import Truth, truth_in
from robot_runtime.recording.unread import note_default_mounts, note_unread_files

FORMATS = (
    "a recording folder, one run of a log, a ROS bag, a CARMEN log, a video, a folder of stamped "
    "images, or a KITTI or EuRoC sequence"
)
_NAMED_FILES = ("omni", "mask"), ("omni", "calibration"), ("stereo", "calibration"), ("map", "load")
_DEFAULT_PIPELINE = 'pipeline = "{}", as no setting names one'


@dataclass(frozen=True)
class Recording:
    """All that a pipeline needs to run."""

    configuration: Configuration
    mask: NDArray[np.uint8] | None
    samples: Callable[[], Iterator[Sample]]
    damage: list[str]  # complete once the samples have been read
    truth: Truth | None  # only ever read to score
    starting_map: StartingMap | None = None
    progress: Callable[[], float] = lambda: 0.0  # of the samples, from 0 to 1
    log: LogReader | None = None  # if it is one
    account: Account = field(default_factory=Account)


@dataclass(frozen=True)
class _Request:
    path: Path
    overrides: Sequence[str]
    given: Configuration | Path | None
    kept: Path | None
    whole: bool

    def configure(
        self, own: Callable[[], tuple[dict[str, Any], Path]], account: Account
    ) -> Configuration:
        if isinstance(self.given, Configuration):
            return self.given
        table, origin = (load_table(self.given), self.given) if self.given else own()
        return self.build(table, origin, account)

    def build(self, table: dict[str, Any], origin: Path, account: Account) -> Configuration:
        """`origin` is the file of the settings, or else the recording."""
        chosen = build_configuration(table, self.overrides, str(origin))
        if origin != self.path:
            account.add_read(origin, "the settings")
        # A run holds its own copies of the files that its settings name.
        given = overridden(table if origin != self.path else {}, self.overrides)
        for section, name in _NAMED_FILES:
            value = _section(given, section).get(name)
            for file in filter(None, value if isinstance(value, list) else [value]):
                account.add_read(Path(file), f"{section}.{name}")
        if "pipeline" not in table | given:
            account.assumed.append(_DEFAULT_PIPELINE.format(chosen.pipeline))
        return chosen


def open_recording(
    path: Path,
    overrides: Sequence[str] = (),
    configuration: Configuration | Path | None = None,
    kept: Path | None = None,
    whole: bool = False,
) -> Recording:
    """With no `configuration`, the recording's own is used, changed by `overrides`.

    One that is given as a file is changed by them too, and completed by the recording's own
    calibration. `kept` is the map file of a daemon that plays it. With `whole`, the samples are
    all that the recording has, whatever the pipeline takes or lacks.
    """
    request = _Request(path, overrides, configuration, kept, whole)
    try:
        if is_log(path):
            log, account = LogReader(path), Account([f"{path}: the log of one run"])
            chosen = request.configure(lambda: (log.settings, path), account)
            recording = dataclasses.replace(_of_run(log, chosen, None, account), log=log)
        else:
            recording = _outside(request, opener) if (opener := detect(path)) else _folder(request)
    except OSError as error:
        name = error.filename or path
        raise InputError(f"cannot read {name}: {error.strerror}. Check the path.") from error
    recording.account.shorten(path.parent)
    return recording


def load_for_playing(file: Path, overrides: Sequence[str]) -> Configuration:
    """A daemon's configuration, completed by the calibration that `source.recording` holds."""
    table = load_table(file)
    changed = overridden(table, overrides)
    name = _section(changed, "source").get("recording")
    if isinstance(name, str) and name:
        path = Path(name)
        if not is_log(path) and path.exists() and (opener := detect(path)):
            table = _completed(changed, opener(_source(changed, file)))
    return build_configuration(table, overrides, str(file))


def _of_run(run: Run, chosen: Configuration, truth: Truth | None, account: Account) -> Recording:
    # A run holds its mask, so it replays on a machine that does not have the file.
    own_mask = chosen.omni.mask == run.settings.get("omni", {}).get("mask")
    mask = run.mask if own_mask else load_mask(chosen)
    start = choose_map(chosen, run)
    return Recording(
        chosen, mask, run.samples, run.damage, truth, start, run.progress, None, account
    )


def _of_streams(
    request: _Request, streams: Streams, chosen: Configuration, truth: Truth | None
) -> Recording:
    mask, start = load_mask(chosen), choose_map(chosen, kept=request.kept)
    samples, damage, account = streams.samples, streams.damage, streams.account
    if not (request.whole or isinstance(request.given, Configuration)):
        note_default_mounts(account, chosen, streams)
    if request.path.is_dir():
        note_unread_files(account, request.path)
    return Recording(chosen, mask, samples, damage, truth, start, streams.progress, None, account)


def _folder(request: _Request) -> Recording:
    path = request.path
    if not path.is_dir():
        problem = "is not a folder, a bag or a video" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give {FORMATS}.")

    def own() -> tuple[dict[str, Any], Path]:
        if (file := entry(path, "robot.toml")).exists():
            return load_table(file), file
        if request.whole and (is_recording_folder(path) or entry(path, SCANS).exists()):
            return {}, path
        if overridden({}, request.overrides).get("pipeline") == "wheels":  # it needs no settings
            return {}, path
        raise InputError(f"{path} has no robot.toml. {_cure(path)}.")

    chosen = request.configure(own, account := Account())
    streams = FolderReader(path, chosen, account, request.whole)
    return _of_streams(request, streams, chosen, truth_in(path, account))


def _cure(path: Path) -> str:
    if runs := sorted(child for child in path.iterdir() if is_log(child)):
        return f"Give one run, such as {runs[-1]}"
    if is_recording_folder(path) or entry(path, "odometry.csv").exists():
        return "Add it, or give --config"
    if log := next(iter(sorted(path.glob("*.clf*"))), None):
        return f"Give one recording, such as {log}"
    inner = itertools.chain(path.glob("*/"), path.glob("*/*/"))
    if found := next(filter(detect, itertools.islice(inner, 100)), None):
        return f"Give one recording, such as {found}"
    return f"Add it, or give --config, or give {FORMATS}"


def _outside(request: _Request, opener: Opener) -> Recording:
    path, given = request.path, request.given
    if isinstance(given, Configuration):
        layout, chosen = opener(given.source), given
        run = layout.run()
    else:
        file = given or _settings_beside(path)
        table = overridden(load_table(file) if file else {}, request.overrides)
        layout = opener(_source(table, file or path))
        if (run := layout.run()) and not given:
            table, file = overridden(run.settings, request.overrides), None
        else:
            table = _completed(table, layout, request.whole)
        chosen = request.build(table, file or path, layout.account)
    source = chosen.source
    redirected = source.odometry or source.camera_offset or source.topics != SourceSettings().topics
    if run and layout.has(chosen) and not redirected:
        layout.account.read.append(f"{path}: the inputs of the run that it was exported from")
        return _of_run(run, chosen, layout.truth(), layout.account)
    streams, truth = layout.read(chosen, request.whole), layout.truth()
    layout.note_unused()
    if run is None:
        return _of_streams(request, streams, chosen, truth)
    # The standard topics are in ROS's units, whatever the run's own inputs were in.
    standard = chosen.imu.model_copy(update={"rate_unit": "rad/s", "acceleration_unit": "m/s2"})
    recording = _of_run(run, chosen.model_copy(update={"imu": standard}), truth, layout.account)
    return dataclasses.replace(
        recording, samples=streams.samples, damage=streams.damage, progress=streams.progress
    )


def _settings_beside(path: Path) -> Path | None:
    folder = path if path.is_dir() else path.parent
    places = [entry(folder, f"{path.stem}.toml"), entry(folder, "robot.toml")]
    if path.is_dir() and entry(path.resolve().parent, "odometry.csv").exists():
        places.append(entry(path.resolve().parent, "robot.toml"))
    return next(filter(Path.is_file, places), None)


def _section(table: dict[str, Any], name: str) -> dict[str, Any]:
    section = table.get(name)
    return section if isinstance(section, dict) else {}


def _source(table: dict[str, Any], origin: Path) -> SourceSettings:
    return validate(SourceSettings, _section(table, "source"), str(origin), "source")


def _lacks_head(table: dict[str, Any]) -> bool:
    head = _section(table, "stereo")
    uses = str(table.get("pipeline")).startswith("stereo") or table.get("motion") == "stereo"
    whole = head.keys() & {"raw", "calibration"} or head.keys() >= {"focal", "centre", "baseline"}
    return uses and not whole


def _completed(table: dict[str, Any], layout: Layout, whole: bool = False) -> dict[str, Any]:
    """The user's settings win over the recording's."""
    own, cameras = layout.settings(), layout.cameras()
    if (mount := layout.imu_mount()) is not None:
        own["imu"] = {"rotation_deg": [round(angle, 3) + 0.0 for angle in rotation_deg(mount)]}
    full = own | table
    for sensor in ("laser", "imu"):
        if sensor in own and isinstance(full[sensor], dict):
            full[sensor] = own[sensor] | full[sensor]
            for name, value in own[sensor].items():
                overruled = name in _section(table, sensor)
                entries = layout.account.unused if overruled else layout.account.read
                entries.append(f"{sensor}.{name} = {json.dumps(value)}, from the recording")
    if cameras == list(EYES) and "omni" not in table:
        full.setdefault("pipeline", "stereo-odometry")
    if "pipeline" in full and "pipeline" not in table:
        layout.account.assumed.append(_DEFAULT_PIPELINE.format(full["pipeline"]))
    try:
        if _lacks_head(full):
            if not set(EYES) <= set(cameras):
                raise layout.lack(str(full.get("pipeline")), EYES, wheels=False)
            full["stereo"] = layout.head() | _section(table, "stereo")
        uses_mirror = str(full.get("pipeline", "omni")).startswith("omni") and "omni" in cameras
        if uses_mirror and "omni" not in table and (mirror := layout.mirror()):
            full["omni"] = mirror
    except InputError:
        if not whole or "pipeline" in table:
            raise
        return table  # its pictures can be exported without a calibration
    return full
