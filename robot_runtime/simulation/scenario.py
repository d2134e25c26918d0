"""One seed, one world, one robot, one drive: samples and their truth."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.messages import Bearings, Image, Imu, Odometry, Scan
from robot_runtime.simulation import imu, laser
from robot_runtime.simulation.drive import PERIOD, drive, lap_twists, make_wheels, route_twists
from robot_runtime.simulation.extras import NO_EXTRAS, Extras, head_settings
from robot_runtime.simulation.floors import FLOORS
from robot_runtime.simulation.ground import FLAT
from robot_runtime.simulation.mirror_camera import MirrorCamera
from robot_runtime.simulation.scenery import Scenery
from robot_runtime.simulation.world import Floats

UNTEXTURED = ("omni-lines", "bearings", "wheels")
SHAPE, STEREO_SHAPE = (480, 640), (240, 320)
CENTRE_SIGMA = 1.0  # pixels: no configured centre is exactly the real one
DETECTED = 0.9  # the share of visible landmarks that the bearing detector reports


class Scenario:
    """A simulated drive. `twists` replaces the lap with the caller's own; see `lap_twists`.

    `truth` is the path seen from above, and `spatial_poses` gives all six degrees. The `extras`
    are for the pipelines that look at textured scenes: all but bearings and wheels, and omni-lines
    only with furniture, a slope or a tilt. Any of them may have the laser and the IMU.
    """

    def __init__(
        self,
        seed: int,
        pipeline: str = "omni-lines",
        seconds: float | None = None,
        twists: Floats | None = None,
        floor: str = "office",
        extras: Extras = NO_EXTRAS,
    ) -> None:
        self._seed, self.extras = seed, extras
        random = np.random.default_rng([seed, 0])
        self.world, self.wheels = FLOORS[floor](random), make_wheels(random)
        if extras.tracks:
            self.wheels = replace(self.wheels, turn_scale=0.87, skid=0.06)
        tilts = extras.shake_deg or any(extras.lean_deg) or extras.fisheye
        spatial = bool(tilts or self.world.tops is not None)  # beyond the quick renderer
        self.textured = pipeline not in UNTEXTURED or (pipeline == "omni-lines" and spatial)
        centre = random.uniform((313.5, 233.5), (325.5, 245.5)).round(2).tolist()
        position = [0.15, 0.0, 0.7]
        omni = {"centre": centre, "radii": [62, 228], "position": position, "xi": 1, "focal": 140}
        if extras.fisheye:
            del omni["xi"], omni["focal"]
            omni |= {"rotation_deg": [180, 0, 0], "left_is_clockwise": False}
        detector = {"position": position, "sigma_deg": 0.5, "max_range": 6}
        sensor = {"bearings": detector} if pipeline == "bearings" else {"omni": omni}
        settings: dict[str, Any] = {"pipeline": pipeline, **sensor}
        if pipeline.startswith("stereo") or pipeline == "wheels":
            del settings["omni"]
        self.has_laser = extras.laser or pipeline == "wheels"
        if self.has_laser:
            settings["laser"] = {"position": laser.POSITION}
        if pipeline.startswith("stereo") or extras.stereo:
            settings["stereo"] = head_settings(extras.raw, np.random.default_rng([seed, 2]))
        if extras.stereo or (not extras.wheels and pipeline in ("stereo-klt", "stereo-particles")):
            settings["motion"] = "stereo"
        self.configuration = build_configuration(settings)
        if twists is None:
            twists = (route_twists if self.world.outdoors else lap_twists)(self.world, seconds)
        self.truth, self.odometry = drive(twists, self.wheels, random, self.world.ground)
        times = np.arange(0.1, self.truth[-1, 0] - 0.01, 1 / extras.frame_rate)
        self.frame_times = np.round(times + random.uniform(-0.004, 0.004, len(times)), 4)
        self.detectable = self.world.edges()[:: 2 if floor == "office" else 1]
        self.delay = random.uniform(-0.02, 0.08)  # by which the frames' stamps are late
        if self.textured:
            self.delay = extras.delay

    def samples(self, named: bool = True) -> Iterator[Odometry | Image | Bearings | Scan | Imu]:
        """All samples in order of time. `named`: bearings come with ids."""
        wheels = (Odometry(*row) for row in self.odometry.tolist() if self.extras.wheels)
        streams: list[Iterator[Odometry | Image | Bearings | Scan | Imu]]
        streams = [wheels, self.frames(named), self.scans(), self.inertial_readings()]
        return iter(heapq.merge(*streams, key=lambda sample: sample.time))

    def scans(self) -> Iterator[Scan]:
        """Stamped on time. They draw their own noise, so a laser changes no other sample."""
        random = np.random.default_rng([self._seed, 4])
        times = np.arange(0.05, self.truth[-1, 0] - 0.01, 1 / laser.RATE).round(4).tolist()
        for time in times if self.has_laser else ():
            moving = self.extras.obstacles(time, self.pose_at)
            yield laser.scan_of(self.world, time, self.pose_at(time), random, moving)

    def inertial_readings(self) -> Iterator[Imu]:
        """Stamped on time, and with their own noise, as the scans are."""
        seconds = self.truth[-1, 0] if self.extras.imu else 0.0
        return imu.readings(self.spatial_poses, seconds, np.random.default_rng([self._seed, 5]))

    def frames(self, named: bool = True) -> Iterator[Image | Bearings]:
        random = np.random.default_rng([self._seed, 1])
        if self.configuration.pipeline == "wheels":
            return iter(())
        if self.configuration.pipeline == "bearings":
            return self._bearings(random, named)
        if self.textured:
            return self._pictures(random)
        omni = self.configuration.omni
        centre = random.normal(np.array(omni.centre), CENTRE_SIGMA)
        real = omni.model_copy(update={"centre": tuple(centre.tolist())})
        camera = MirrorCamera(real, SHAPE, mast=math.radians(150))
        return (
            Image(time, "omni", camera.render(self.world, self.pose_at(time - self.delay), random))
            for time in self.frame_times.tolist()
        )

    def pose_at(self, time: float) -> Floats:
        row = min(max(int(time / PERIOD), 1), len(self.truth) - 1)
        around = self.truth[row - 1 : row + 3].T  # or each frame would cost as much as the drive
        return np.array([np.interp(time, around[0], axis) for axis in around[1:]])

    def spatial_poses(self, times: Floats) -> Floats:
        """map_from_robot at each time, n by 4 by 4."""
        path = np.column_stack([np.interp(times, self.truth[:, 0], a) for a in self.truth.T[1:]])
        return np.asarray((self.world.ground or FLAT).poses_on(path) @ self.extras.shakes(times))

    def _pictures(self, random: np.random.Generator) -> Iterator[Image]:
        # Importing the renderer compiles it, which the other pipelines need not wait for.
        from robot_runtime.simulation.cameras import fisheye_camera, mirror_camera, stereo_cameras

        extras, cameras, omni = self.extras, [], self.configuration.omni
        scenery = Scenery(self.world, np.random.default_rng([self._seed, 3]), extras.bare)
        if "omni" in self.configuration.streams:
            centre = tuple(np.add(np.array(omni.centre), extras.miscentred).tolist())
            rotation = tuple(np.add(omni.rotation_deg, [*extras.lean_deg, 0.0]).tolist())
            real = omni.model_copy(update={"centre": centre, "rotation_deg": rotation})
            cameras.append((fisheye_camera if extras.fisheye else mirror_camera)(real, SHAPE))
        if "left" in self.configuration.streams:
            cameras += stereo_cameras(self.configuration.stereo, STEREO_SHAPE)
        taken = self.frame_times - self.delay
        for stamp, time, pose in zip(
            self.frame_times.tolist(), taken, self.spatial_poses(taken), strict=True
        ):
            moving = extras.obstacles(time, self.pose_at)
            for camera in cameras:
                yield Image(stamp, camera.name, camera.picture(scenery, pose, random, moving))

    def _bearings(self, random: np.random.Generator, named: bool) -> Iterator[Bearings]:
        sensor, edges = self.configuration.bearings, self.detectable @ [1, 1j]
        for time in self.frame_times.tolist():
            x, y, yaw = self.pose_at(time - self.delay)
            origin = x + 1j * y + complex(*sensor.position[:2]) * np.exp(1j * yaw)
            rays = edges - origin
            visible = np.abs(rays) < sensor.max_range
            free, _ = self.world.cast(np.array([origin.real, origin.imag]), np.angle(rays[visible]))
            visible[visible] = np.abs(rays[visible]) < free + 1e-3
            ids = np.flatnonzero(visible & (random.random(len(edges)) < DETECTED))
            noise = random.normal(0, math.radians(sensor.sigma_deg), len(ids))
            angles = np.angle(rays[ids] * np.exp(1j * (noise - yaw)))
            yield Bearings(time, angles, ids if named else None)
