"""`motion = "stereo"`: stereo visual odometry in the place of a pipeline's wheels."""

import math
from collections import Counter
from dataclasses import replace

from robot_runtime.configuration.schema import EYES, Configuration
from robot_runtime.estimation.motion.pose_buffer import PoseBuffer
from robot_runtime.geometry.se3 import planar_from_pose, pose_from_parts
from robot_runtime.messages import Fault, Image, Imu, Odometry, Pose, Sample, Velocity
from robot_runtime.pipelines.outputs import Status
from robot_runtime.pipelines.parameters import PARAMETERS
from robot_runtime.pipelines.pipeline import Pipeline
from robot_runtime.pipelines.stereo.pairs import StereoRig
from robot_runtime.pipelines.stereo_odometry import StereoOdometry
from robot_runtime.pipelines.system import Context


class StereoMotionSource:
    """Runs a `stereo-odometry` pipeline on the pairs and the wheels, and passes on its motion:
    as planar `Odometry` samples, and in six degrees of freedom in `poses`."""

    def __init__(self, configuration: Configuration) -> None:
        no_compass = configuration.laser.model_copy(update={"compass": False})
        own = configuration.model_copy(update={"pipeline": "stereo-odometry", "laser": no_compass})
        self._shares_pairs = configuration.sensor == "stereo"
        context = Context(own)
        context.is_judged = not self._shares_pairs
        self.wheels = context.odometry
        self._tracking = context.tracking
        self._system = StereoOdometry(context, mapping=False)
        self._pipeline = Pipeline(context, self._system)
        self.rig: StereoRig = self._system.front_end.rig
        self.poses = PoseBuffer()
        self.scale_and_aim = self._pipeline.integrity.monitor.scale_and_aim
        if self._shares_pairs:
            self.rig.share()
        self._last_pair_at = -math.inf
        self._last_wheels_at = -math.inf
        self._passed_on_at = -math.inf
        self._guessing = False

    @property
    def disparity_offset(self) -> float:
        """In pixels, as the visual odometry has learnt it."""
        return self._system.disparity_offset

    @property
    def escorted(self) -> bool:
        """Whether the view is filled by something that moves with the robot."""
        return self._system.escorted

    def calibration(self) -> dict[str, float]:
        """What the visual odometry has learnt about the head."""
        return self._system.calibration()

    def convert(self, sample: Sample) -> list[Sample]:
        """The samples that the main pipeline takes in the place of this one."""
        if isinstance(sample, Imu):
            return [sample, *self._as_odometry(self._pipeline.step(sample))]
        is_stereo = isinstance(sample, Image) and sample.camera in EYES
        wheel_fault = isinstance(sample, Fault) and sample.source == "odometry"
        if not (is_stereo or wheel_fault or isinstance(sample, Odometry | Velocity)):
            return [sample]
        odometry = self._as_odometry(self._pipeline.step(sample))
        return [sample, *odometry] if is_stereo and self._shares_pairs else odometry

    def finish(self) -> list[Sample]:
        return self._as_odometry(self._pipeline.finish())

    def merged(self, status: Status) -> Status:
        """The main pipeline's status, with the faults that visual odometry has found."""
        own = self._pipeline.status()
        # Both take the inertial unit's samples, and find the same faults in them.
        rejected = {key: count for key, count in own.rejected.items() if not key.startswith("imu")}
        if self._shares_pairs:  # both would count, and tell of, the same pictures
            rejected = {key: count for key, count in rejected.items() if key.startswith("odometry")}
            status = replace(status, problems=(), past_problems=())
        return replace(
            status,
            rejected=dict(sorted((Counter(status.rejected) + Counter(rejected)).items())),
            problems=tuple(dict.fromkeys(own.problems + status.problems)),
            past_problems=tuple(dict.fromkeys(own.past_problems + status.past_problems)),
        )

    def _as_odometry(self, poses: list[Pose]) -> list[Sample]:
        """A pose that is only a guess is withheld, so that the estimator knows it has none."""
        self._pipeline.take_events()  # dropped, since the main pipeline reports its own
        samples: list[Sample] = []
        for pose in poses:
            measured = not pose.predicted and self._tracking.failures == 0
            if pose.predicted:
                self._last_wheels_at = pose.time
                wanted = pose.time - self._last_pair_at > PARAMETERS.stereo_silence_s
            else:
                self._last_pair_at = pose.time
                has_wheels = pose.time - self._last_wheels_at < PARAMETERS.stereo_silence_s
                wanted = measured or has_wheels or self._passed_on_at == -math.inf
                if not (wanted or self._guessing):  # the next pose would include this guess
                    samples.append(Fault(pose.time, "odometry", "reset"))
                self._guessing = not wanted
            if (wanted or not pose.predicted) and pose.time > self._passed_on_at:
                odom_from_robot = pose_from_parts(pose.odom_position, pose.odom_orientation)
                self.poses.add(pose.time, odom_from_robot, measured)
                self._passed_on_at = pose.time
                if wanted:
                    samples.append(Odometry(pose.time, *planar_from_pose(odom_from_robot)))
        return samples
