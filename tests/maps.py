"""Made-up saved maps."""

import numpy as np

from robot_runtime.messages import Map
from robot_runtime.pipelines.outputs import SavedMap


def made_up(count, seed=0, pipeline="bearings", numbers=6):
    random = np.random.default_rng(seed)
    positions, covariances = random.normal(size=(count, 3)), random.random((count, 3, 3))
    landmarks = Map(float(seed), np.arange(count) * 1000 - 1, positions, covariances)
    tables = {"places": random.random((numbers // 2, 2))} if numbers else {}
    return SavedMap(pipeline, landmarks, tables)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
