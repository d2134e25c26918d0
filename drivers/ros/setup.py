"""The package is described here and not in pyproject.toml, because colcon and catkin need that."""

import os
from pathlib import Path

from setuptools import setup

NAME = "robot_runtime_ros"
SHARED = {
    "share/ament_index/resource_index/packages": [f"resource/{NAME}"],
    f"share/{NAME}": ["package.xml"],
    **{
        f"share/{NAME}/{each}": sorted(map(os.fspath, Path(each).glob("*.*")))
        for each in ("dds", "launch", "rviz")
    },
}

setup(
    name=NAME,
    version="0.1.0",
    description="The ROS 2 and ROS 1 node of robot-runtime",
    python_requires=">=3.8",
    packages=[NAME],
    data_files=list(SHARED.items()),
    # The lower limits are Ubuntu 20.04's, so that pip leaves a robot's own packages alone.
    install_requires=["msgpack>=0.6", "numpy>=1.17", "pyzmq>=18"],
    entry_points={
        "console_scripts": [
            f"robot-runtime-ros1 = {NAME}.ros1:main",
            f"robot-runtime-ros2 = {NAME}.ros2:main",
        ]
    },
)
