"""Gil and others' experiments: accuracy, descriptor distances and the number of particles."""

import pickle
import time
from functools import cache

import numpy as np
from harness import (
    Drive,
    drives_folder,
    heading,
    process_megabytes,
    row,
)
from sift_drives import extract, synthesise

from robot_runtime.estimation.fastslam.descriptors import DescriptorClasses
from robot_runtime.geometry.se3 import inverse, pose_from_planar
from robot_runtime.pipelines.stereo.pairs import StereoRig
from robot_runtime.recording.scoring import truth_at
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario

OFFICE = "office-stereo"
FLOORS = {  # by the simulator's seed
    1: ("plain", Extras()),
    2: ("stamps 80 ms late", Extras(shake_deg=0.2, delay=0.08)),
    3: (
        "0.6° shake, walkers crossing, 3 s blind",
        Extras(shake_deg=0.6, delay=0.04, walker="crossing", blank=(20, 23)),
    ),
    4: ("not rectified", Extras(shake_deg=0.15, raw=True)),
    5: ("a walker keeps pace ahead", Extras(shake_deg=0.15, walker="ahead", delay=0.02)),
    6: ("5 m of bare walls", Extras(shake_deg=0.15, bare=(2, 7))),
    7: ("0.15° shake", Extras(shake_deg=0.15)),
}
SEEDS = range(3)
TRAINING = 5  # views of a class, as in the paper
SAME_POINT = np.array([1.5, 1.5, 0.7])  # pixels from where the truth puts it
NEIGHBOURHOOD = 1.0  # metres


@cache
def drive_of(name):
    """A drive with its SIFT features extracted, which takes most of a run's time."""
    kept = drives_folder() / f"sift-{name}.pkl"
    if not kept.exists():
        if name == OFFICE:
            drive = Drive.recorded(name, "pipeline=stereo-particles")
        else:
            drive = Drive.simulated(Scenario(name, "stereo-particles", extras=FLOORS[name][1]))
        kept.write_bytes(pickle.dumps(extract(drive.configuration, drive.samples(), drive.truth)))
    return pickle.loads(kept.read_bytes())


def summary(values, digits=3):
    return f"{np.median(values):.{digits}f} ({max(values):.{digits}f})"


def accuracy():
    heading("Drive", "Wheels", "Live", "Refined", "NEES", "Loops closed")
    for name, (label, _) in FLOORS.items():
        drive = drive_of(name)
        results = [drive.run(f"particles.seed={seed}", refine=not seed) for seed in SEEDS]
        scores = [result.score(drive.truth) for result in results]
        row(
            f"Floor {name}, {label}",
            f"{scores[0]['wheels_error_m']:.2f}", summary([each["error_m"] for each in scores]),
            f"{scores[0]['refined_error_m']:.3f}", summary([each["nees"] for each in scores], 2),
            ", ".join(str(result.status.loop_closures) for result in results),
        )  # fmt: skip


def counts():
    drive, numbers = drive_of(OFFICE), (1, 10, 100, 200)
    heading("Proposal", "Distance", *numbers)
    kinds = ("wheels", "mahalanobis"), ("wheels", "euclidean"), ("view", "mahalanobis")
    for proposal, distance in kinds:
        settings = f"particles.proposal={proposal}", f"particles.distance={distance}"
        cells = []
        for count in numbers:
            runs = (
                drive.run(*settings, f"particles.count={count}", f"particles.seed={seed}")
                for seed in SEEDS
            )
            cells.append(summary([run.score(drive.truth)["error_m"] for run in runs]))
        row(f"`{proposal}`", f"`{distance}`", *cells)


def true_tracks(drive):
    """Each point's descriptors and positions, followed by the true motion alone."""
    camera, stamps = StereoRig(drive.configuration.stereo).camera, np.array(list(drive.features))
    covered, poses = truth_at(stamps, drive.truth)
    tracks, live = [], []  # live: the track, its last point in the map, and the frames since
    for stamp, pose in zip(stamps[covered], poses, strict=True):
        features = drive.features[stamp]
        map_from_camera = pose_from_planar(tuple(pose)) @ camera.robot_from_camera
        points = camera.rays(features.measurements) @ map_from_camera.T
        earlier = np.array([point for _, point, _ in live]).reshape(-1, 4)
        gaps = features.measurements - camera.measure(earlier @ inverse(map_from_camera).T)[:, None]
        if (close := (np.abs(gaps) < 2 * SAME_POINT).all(axis=2)).any():
            gaps[..., 1] -= np.median(gaps[close][:, 1])  # the truth leaves out the robot's rocking
        same = (np.abs(gaps) < SAME_POINT).all(axis=2)
        same &= (close.sum(axis=1) == 1)[:, None] & (same.sum(axis=0) == 1)
        owners = {feature: live[index][0] for index, feature in np.argwhere(same)}
        missed = (live[index] for index in np.flatnonzero(~same.any(axis=1)))
        live = [(track, point, age + 1) for track, point, age in missed if age < 2]
        for feature, point in enumerate(points):
            if (track := owners.get(feature)) is None:
                tracks.append(track := [])
            track.append((features.descriptors[feature], point[:3] / max(point[3], 0.01)))
            live.append((track, point, 0))
    return [track for track in tracks if len(track) > TRAINING]


def trained(views, distance):
    classes, rows = DescriptorClasses(len(views[0]), distance), np.arange(len(views[0]))
    classes.initialise(rows, views[0])
    for count, view in enumerate(views[1:], 1):
        classes.update(rows, view, np.full(len(rows), count))
    return classes


def matching():
    heading(
        "Drive", "Classes", "Tests", "Among", "Euclidean, first view", "Euclidean, mean",
        "Mahalanobis, as published", "Mahalanobis, unit determinant",
    )  # fmt: skip
    for name in (OFFICE, 1):
        tracks = true_tracks(drive_of(name))
        rows = np.arange(len(tracks))
        owners = np.concatenate([[n] * len(track[TRAINING:]) for n, track in enumerate(tracks)])
        tests = np.array([descriptor for track in tracks for descriptor, _ in track[TRAINING:]])
        positions = np.array([track[TRAINING - 1][1] for track in tracks])
        near = np.linalg.norm(positions[:, None] - positions, axis=2) < NEIGHBOURHOOD
        views = [np.array([track[view][0] for track in tracks]) for view in range(TRAINING)]
        kinds = ("euclidean", 1), ("euclidean", TRAINING), *[("mahalanobis", TRAINING)] * 2
        every, right = [trained(views[:count], distance) for distance, count in kinds], []
        every[2].weights = 1 / every[2].variances
        for classes in every:
            table = classes.distance_matrix(rows, tests)
            tables = table, np.where(near[:, owners], table, np.inf)
            right.append([f"{(each.argmin(axis=0) == owners).mean():.1%}" for each in tables])
        for among, shares in zip(
            ("all", "those within 1 m"), zip(*right, strict=True), strict=True
        ):
            row(name, len(rows), len(tests), among, *shares)


def endurance():
    """A building's corridors, with features that are computed and not rendered."""
    scenario = Scenario(0, "stereo-particles", floor="building", extras=Extras(shake_deg=0.15))
    drive = synthesise(scenario)
    pipeline = drive.pipeline("particles.max_landmarks=10000")
    heading("Driven, m", "Landmarks", "Loops", "Error, m", "Step, ms: median", "most", "Peak, MB")
    distance = np.hypot(*np.diff(scenario.truth[:, 1:3], axis=0).T).sum()
    for part, indices in enumerate(np.array_split(np.arange(len(drive.samples)), 4), 1):
        steps, errors = [], []
        for index in indices:
            start = time.process_time()
            poses = [pose for pose in pipeline.step(drive.samples[index]) if not pose.predicted]
            for pose in poses:
                steps.append(1e3 * (time.process_time() - start))
                errors.append(np.hypot(*(pose.position - scenario.pose_at(pose.time))[:2]))
        status, peak = pipeline.status(), process_megabytes()
        row(
            round(distance * part / 4), status.landmarks, status.loop_closures,
            f"{np.sqrt(np.mean(np.square(errors))):.2f}", f"{np.median(steps):.1f}",
            f"{max(steps):.0f}", round(peak),
        )  # fmt: skip
