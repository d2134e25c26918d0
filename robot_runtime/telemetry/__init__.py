"""Poses, maps and health over ZeroMQ."""

from robot_runtime.telemetry.client import Client

__all__ = ["Client"]
