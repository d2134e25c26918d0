"""ROS 2: the node, and RViz. docs/ros.md explains the arguments."""

import shutil
from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

COMMAND = "robot-runtime-ros2"
PARAMETERS = {
    "odom_topic": "/odom",
    "image_topic": "none",
    "imu_topic": "none",
    "scan_topic": "none",
    "odom_frame": "odom",
    "base_frame": "base_link",
    "use_sim_time": "false",
}


def generate_launch_description():
    # pip puts the command on the PATH, and colcon in the package.
    on_path = shutil.which(COMMAND)
    node = Node(
        package=None if on_path else "robot_runtime_ros",
        executable=on_path or COMMAND,
        parameters=[{name: LaunchConfiguration(name) for name in PARAMETERS}],
        output="screen",
        respawn=True,
        respawn_delay=5.0,
    )
    rviz = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(Path(__file__).resolve().parents[1] / "rviz" / "ros2.rviz")],
        parameters=[{"use_sim_time": LaunchConfiguration("use_sim_time")}],
        condition=IfCondition(LaunchConfiguration("rviz")),
    )
    defaults = {**PARAMETERS, "rviz": "true"}
    arguments = [DeclareLaunchArgument(name, default_value=defaults[name]) for name in defaults]
    return LaunchDescription([*arguments, node, rviz])
