"""Odometry faults to inject into any drive: wheelspin, and a robot that is carried."""

from collections.abc import Callable, Iterable, Iterator

from robot_runtime.geometry.se2 import Triple, between, compose
from robot_runtime.messages import Bearings, Image, Odometry, Sample


def with_wheelspin(
    samples: Iterable[Sample], start: float, end: float, speed: float = 0.5, turn_rate: float = 0.0
) -> Iterator[Sample]:
    """Between the two times the wheels report this much more than the robot does."""

    def spun(step: Triple, seconds: float) -> Triple:
        return step[0] + speed * seconds, step[1], step[2] + turn_rate * seconds

    return _with_steps(samples, start, end, spun)


def with_carry(
    samples: Iterable[Sample], start: float, end: float, blind: bool
) -> Iterator[Sample]:
    """Between the two times the wheels stand still. If `blind`, there are no frames either."""
    for sample in _with_steps(samples, start, end, lambda *_: (0.0, 0.0, 0.0)):
        if not (blind and isinstance(sample, Image | Bearings) and start < sample.time <= end):
            yield sample


def _with_steps(
    samples: Iterable[Sample], start: float, end: float, change: Callable[[Triple, float], Triple]
) -> Iterator[Sample]:
    earlier: Odometry | None = None
    pose = (0.0, 0.0, 0.0)
    for sample in samples:
        if not isinstance(sample, Odometry):
            yield sample
            continue
        if earlier is not None:
            step = between((earlier.x, earlier.y, earlier.yaw), (sample.x, sample.y, sample.yaw))
            spoilt = start < sample.time <= end
            pose = compose(pose, change(step, sample.time - earlier.time) if spoilt else step)
        earlier = sample
        yield Odometry(sample.time, *pose)
