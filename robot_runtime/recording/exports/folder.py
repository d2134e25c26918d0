"""Any recording as a recording folder."""

import contextlib
import csv
from collections import Counter
from pathlib import Path
from typing import Any

import cv2
import tomli_w

from robot_runtime.configuration.schema import CAMERAS
from robot_runtime.messages import Bearings, Image, Imu, Odometry, Sample, Scan, Velocity
from robot_runtime.recording.log.format import SAMPLE_KINDS
from robot_runtime.recording.pictures import picture_file
from robot_runtime.recording.source import Recording
from robot_runtime.recording.tables.imu_table import IMU, IMU_COLUMNS, imu_cells
from robot_runtime.recording.tables.scan_table import SCAN_COLUMNS, SCANS, scan_cells
from robot_runtime.recording.tables.wheel_table import POSE_COLUMNS, SPEED_COLUMNS
from robot_runtime.recording.truth import truth_rows

INDEX = "images.csv"


def write_folder(folder: Path, recording: Recording) -> tuple[Counter[str], Counter[str]]:
    """Returns the counts of what was written, by file, and of what has no place there."""
    folder.mkdir()
    with contextlib.ExitStack() as files:
        writer = _Writer(folder, files)
        for sample in recording.samples():
            writer.add(sample)
        writer.end_row()
    if writer.written[INDEX]:
        _drop_unused_columns(folder / INDEX)
    _write_settings(folder, recording)
    if recording.truth is not None:
        with (folder / "groundtruth.tum").open("x") as file:
            file.writelines(" ".join(map(str, row)) + "\n" for row in truth_rows(recording.truth))
    return +writer.written, writer.left_out


class _Writer:
    def __init__(self, folder: Path, files: contextlib.ExitStack) -> None:
        self.written: Counter[str] = Counter()
        self.left_out: Counter[str] = Counter()
        self._folder, self._files = folder, files
        self._tables: dict[str, tuple[tuple[str, ...], Any]] = {}
        self._time, self._pictures = 0.0, dict[str, str]()  # the row of images.csv in hand

    def add(self, sample: Sample) -> None:
        if isinstance(sample, Odometry):
            self._row("odometry.csv", POSE_COLUMNS, sample.time, sample.x, sample.y, sample.yaw)
        elif isinstance(sample, Velocity):
            self._row("odometry.csv", SPEED_COLUMNS, sample.time, sample.forward, sample.turn)
        elif isinstance(sample, Bearings) and len(sample.angles):
            ids = [""] * len(sample.angles) if sample.ids is None else sample.ids.tolist()
            for row in zip(sample.angles.tolist(), ids, strict=False):
                self._row("bearings.csv", ("time", "bearing", "id"), sample.time, *row)
        elif isinstance(sample, Scan):
            self._row(SCANS, SCAN_COLUMNS, *scan_cells(sample))
        elif isinstance(sample, Imu):
            self._row(IMU, IMU_COLUMNS, *imu_cells(sample))
        elif isinstance(sample, Image) and sample.camera in CAMERAS:
            self._picture(sample)
        else:
            self.left_out[SAMPLE_KINDS[type(sample)].replace("_", " ")] += 1

    def end_row(self) -> None:
        if self._pictures:
            names = (self._pictures.pop(camera, "") for camera in CAMERAS)
            self._row(INDEX, ("time", *CAMERAS), self._time, *names)

    def _picture(self, image: Image) -> None:
        if image.time != self._time or image.camera in self._pictures:
            self.end_row()
        kind, content = picture_file(image)
        name = f"{image.camera}/{self.written[INDEX]:06d}.{'jpg' if kind == 'jpeg' else kind}"
        (self._folder / image.camera).mkdir(exist_ok=True)
        (self._folder / name).write_bytes(content)
        self._time, self._pictures[image.camera] = image.time, name

    def _row(self, name: str, columns: tuple[str, ...], *cells: object) -> None:
        if name not in self._tables:
            file = self._files.enter_context((self._folder / name).open("x"))
            self._tables[name] = columns, csv.writer(file, lineterminator="\n")
            self._tables[name][1].writerow(columns)
        if self._tables[name][0] != columns:
            self.left_out["odometry of a second kind"] += 1
            return
        self._tables[name][1].writerow(cells)
        self.written[name] += 1


def _drop_unused_columns(index: Path) -> None:
    used = [0, *(n for n, camera in enumerate(CAMERAS, 1) if index.with_name(camera).exists())]
    wide = index.rename(index.with_suffix(".wide"))
    with wide.open() as old, index.open("x") as new:
        new.writelines(",".join(row[n] for n in used) + "\n" for row in csv.reader(old))
    wide.unlink()


def _write_settings(folder: Path, recording: Recording) -> None:
    """They name the folder's own copies of the mask and the starting map."""
    configuration = recording.configuration
    table = {"pipeline": configuration.pipeline, "motion": configuration.motion}
    changed = configuration.model_dump(
        mode="json", exclude_defaults=True, exclude={"source": True, "map": {"load", "save"}}
    )
    if recording.mask is not None:
        (folder / "mask.png").write_bytes(cv2.imencode(".png", recording.mask)[1].tobytes())
        changed.setdefault("omni", {})["mask"] = "mask.png"
    if recording.starting_map:
        (folder / "starting-map.msgpack").write_bytes(recording.starting_map.content)
        changed.setdefault("map", {})["load"] = "starting-map.msgpack"
    (folder / "robot.toml").write_text(tomli_w.dumps(table | changed), "utf-8", "replace")
