"""The real command around the real pipeline, with faults switched on by files."""

import dataclasses
import math
import os
import time

import numpy as np
from scripted_driver import switched

from robot_runtime.cli.main import main
from robot_runtime.errors import InputError
from robot_runtime.messages import Event, Map
from robot_runtime.pipelines import factory

build, sync = factory.build_pipeline, os.fsync
LARGE = Map(0.0, np.arange(20_000), np.ones((20_000, 3)), np.ones((20_000, 3, 3)))


def hold(name):
    while switched(name):
        time.sleep(0.01)


class Faulty:
    def __init__(self, configuration, mask=None, saved=None, grid=None):
        if saved and switched("useless_tables"):
            raise InputError(f"its {', '.join(saved.tables)} are of no use. Map again.")
        self._pipeline = build(configuration, mask, saved, grid)
        self._resets = {}

    def __getattr__(self, name):
        return getattr(self._pipeline, name)

    def map(self):
        return LARGE if switched("large_map") else self._pipeline.map()

    def take_events(self):
        slip = [Event(1.0, "wheel_slip", (3.0, 4.0, 0.0), 0.5)] * switched("slip", once=True)
        return self._pipeline.take_events() + slip

    def snapshot(self):
        saved = self._pipeline.snapshot()
        if switched("large_map"):
            tables = {**saved.tables, "bulk": np.ones((20_000, 128))}
            return dataclasses.replace(saved, landmarks=LARGE, tables=tables)
        return saved

    def status(self):
        status = self._pipeline.status()
        if switched("recovered", once=True):
            self._resets = {"filter.reset": 1}
        return dataclasses.replace(status, rejected=status.rejected | self._resets)

    def step(self, sample):
        hold("stuck")
        if switched("crash"):
            raise ZeroDivisionError("a bug in the pipeline")
        poses = self._pipeline.step(sample)
        if switched("slow"):
            time.sleep(0.1 * sum(not pose.predicted for pose in poses))
        if switched("not_finite"):
            return [dataclasses.replace(pose, position=(math.nan, 0.0, 0.0)) for pose in poses]
        return poses


def slow_sync(descriptor):
    hold("slow_disk")
    sync(descriptor)


factory.build_pipeline, os.fsync = Faulty, slow_sync
main()
