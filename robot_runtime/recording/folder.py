"""A recording folder: CSV files and pictures."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from robot_runtime.configuration.account import Account
from robot_runtime.configuration.schema import CAMERAS, Configuration
from robot_runtime.configuration.text import entry
from robot_runtime.errors import InputError
from robot_runtime.messages import Bearings
from robot_runtime.recording.streams import Stream, Streams
from robot_runtime.recording.tables.clocks import agree
from robot_runtime.recording.tables.imu_table import IMU, add_imu, imu_table
from robot_runtime.recording.tables.picture_table import PictureTable
from robot_runtime.recording.tables.scan_table import SCANS, add_scans, scan_table
from robot_runtime.recording.tables.stamps import survey
from robot_runtime.recording.tables.table import Table
from robot_runtime.recording.tables.wheel_table import add_angles, add_wheels, wheel_table


class FolderReader(Streams):
    """Reads what the pipeline takes or, if `whole`, all that the folder has."""

    def __init__(
        self, folder: Path, configuration: Configuration, account: Account, whole: bool = False
    ) -> None:
        super().__init__(account, configuration.source.camera_offset)
        named = configuration.source.odometry
        odometry = Path(named) if named else entry(folder, "odometry.csv")
        wanted = _held(folder) if whole else configuration.streams
        wheels = pictures = bearings = scans = None
        if named or odometry.exists() or (configuration.needs_wheels and not whole):
            if "left" in wanted and not named and not odometry.exists():
                raise InputError(
                    f"{folder} has no odometry.csv, which the {configuration.pipeline} pipeline "
                    'moves by. Add it, or set motion = "stereo".'
                )
            if not (named or odometry.exists()) and configuration.pipeline == "omni-points":
                raise InputError(
                    f"{folder} has no odometry.csv, which the omni-points pipeline moves by. Add "
                    'it, describe a stereo head, or set pipeline = "omni-sam", which needs neither.'
                )
            wheels = wheel_table(odometry, configuration.source.topics.odometry)
        if cameras := [name for name in wanted if name in CAMERAS]:
            pictures = PictureTable(folder, configuration.pipeline, cameras, wheels is not None)
        if "bearings" in wanted:
            bearings = Table(entry(folder, "bearings.csv"))
            bearings.require(("time", "bearing"), "Its header must be time,bearing[,id]")
        if entry(folder, SCANS).exists():
            if whole or "scan" in wanted or configuration.pipeline == "wheels":
                scans = scan_table(entry(folder, SCANS))
        elif "scan" in wanted:
            raise InputError(
                f"{folder} has no {SCANS}, which the settings under [laser] need. Add it, or "
                "switch them off."
            )
        tables = (wheels, pictures.table if pictures else None, bearings, scans)
        agree(table.clock for table in tables if table)
        if wheels:
            add_wheels(self, wheels)
        if pictures:
            name = str(pictures.table.path)
            self.add(Stream(name, "image", pictures.images, survey(pictures.times)))
            self.damage += pictures.table.damage() + pictures.damage()
            pictures.table.account_for(account)
            account.files |= pictures.folders
        if bearings:
            view = configuration.bearings.field_of_view_deg
            add_angles(self, bearings, "bearings", lambda: _bearings(bearings), view)
        if scans:
            add_scans(self, scans)
        elif configuration.laser.grid and entry(folder, SCANS).exists():
            with self.optional("scan"):  # only the grid needs them
                scans = scan_table(entry(folder, SCANS))
                agree(table.clock for table in (*tables, scans) if table)
                add_scans(self, scans)
        if entry(folder, IMU).exists() and (whole or configuration.imu.use):
            with self.optional("imu"):
                imu = imu_table(entry(folder, IMU), configuration.source.topics.imu)
                add_imu(self, imu, [table.clock for table in tables if table])


def _held(folder: Path) -> list[str]:
    cameras = []
    if (index := entry(folder, "images.csv")).exists():
        table = Table(index)
        if not (cameras := [name for name in table.names if name in CAMERAS]):
            table.require(CAMERAS, "Name each column of pictures after its camera")
    return cameras + ["bearings"] * entry(folder, "bearings.csv").exists()


def _bearings(table: Table) -> Iterator[Bearings]:
    named, scale = table.has(("id",)), table.scale("bearing")
    rows = (
        (table.stamp(cells[0], line), line, cells)
        for line, cells in table.rows(("time", "bearing", "id")[: 2 + named])
    )
    for time, group in itertools.groupby(rows, key=lambda row: row[0]):
        angles, ids = [], []
        for _, line, cells in group:
            angles.append(table.number(cells[1], line) * scale)
            ids.append(_id(table, cells[2], line) if named else None)
        if all(name is None for name in ids):
            yield Bearings(time, np.array(angles))
        else:  # a row without an id among rows with one is passed on as no bearing at all
            kept = [math.nan if n is None else a for a, n in zip(angles, ids, strict=True)]
            yield Bearings(time, np.array(kept), np.array([n or 0 for n in ids], np.int64))


def _id(table: Table, text: str, line: int) -> int | None:
    value = table.number(text, line)
    if math.isnan(value):
        return None
    if not value.is_integer() or abs(value) >= 2**53:
        raise InputError(
            f"{table.path}, line {line}: the id {text!r} is not a whole number of at most 15 "
            "digits. Number the landmarks."
        )
    return int(value)
