"""The mirror's point front end, on real pictures and on rendered ones."""

import itertools
import math

import cv2
import numpy as np
import pytest

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.geometry.se3 import mounting, vector_from_rotation
from robot_runtime.geometry.two_views import estimate_relative_pose
from robot_runtime.pipelines.mirror.front_end import MirrorPointTracker
from robot_runtime.simulation.cameras import mirror_camera
from robot_runtime.simulation.scenario import SHAPE, Scenario
from robot_runtime.simulation.scenery import Scenery
from robot_runtime.vision.omni_points import features, harris, places, spacing
from robot_runtime.vision.omni_points.features import verified_matches
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import AFFINE, CORRELATION, align, cut, identity_warps
from robot_runtime.vision.omni_points.places import LENGTH, PlaceIndex, chi_square

LAB = OmniSettings(centre=(692.9, 572.1), radii=(75, 505), xi=0.988, focal=425.2, aspect=0.9993)
OMNI = OmniSettings(centre=(320, 240), radii=(62, 228), xi=1, focal=140, position=(0, 0, 0.7))


@pytest.fixture(scope="module")
def lab(data):
    names = ("R0_T0", "R45_T0", "R90_T30", "R90_T60")
    pictures = [cv2.imread(str(data / f"mirror/lab/Im_{name}.png"), 0) for name in names]
    return [MirrorPointTracker(LAB, None).track(picture) for picture in pictures]


def photographer(settings=OMNI):
    random = np.random.default_rng(0)
    scenery = Scenery(Scenario(0, "omni-sam", 1, floor="outdoors").world, random, False)
    camera = mirror_camera(settings, SHAPE)
    return lambda x, yaw: camera.picture(scenery, mounting((x, 0, 0), (0, 0, yaw)), random)


@pytest.mark.long
def test_every_pair_of_the_lab_matches_and_the_turn_is_found(lab):
    found = [verified_matches(a.corners, b.corners) for a, b in itertools.combinations(lab, 2)]
    assert min(len(ours) for ours, _, _ in found) >= 100
    turn = vector_from_rotation(found[0][2].first_from_second)
    assert math.degrees(np.linalg.norm(turn)) == pytest.approx(46.3, abs=0.5)
    assert not found[0][2].direction.any()
    assert found[3][2].direction @ found[4][2].direction > 0.99, "two steps in one direction"


def test_the_index_ranks_the_lab_by_distance(lab):
    index = PlaceIndex(np.array([sight.signature for sight in lab]))
    ranks = [index.query(sight.signature, 4)[0].tolist() for sight in lab]
    assert ranks[:2] == [[0, 1, 2, 3], [1, 0, 2, 3]] and ranks[3][:2] == [3, 2]
    assert index.query(lab[3].signature, 1, among=np.arange(3))[0].tolist() == [2]
    duplicate = 2 * index.query(lab[0].signature, 2)[1][1]
    index = PlaceIndex()
    assert [index.add(sight.signature, duplicate) for sight in lab] == [0, None, 1, 2]


def test_a_half_turn_and_a_metre_away_still_match():
    shoot = photographer()
    here, back, far = (
        MirrorPointTracker(OMNI, None).track(shoot(*pose)) for pose in ((0, 0), (1, 180), (-6, 0))
    )
    ours, _, views = verified_matches(here.features, back.corners)
    assert len(ours) > 20 and views.direction[0] > 0.99
    assert np.allclose(views.first_from_second, np.diag([-1, -1, 1]), atol=0.01)
    assert PlaceIndex(np.array([far.signature, back.signature])).query(here.signature, 1)[0] == 1


@pytest.mark.long
@pytest.mark.parametrize("rotation", [(0, 0, 0), (25, -70, 10)])
def test_tracks_do_not_drift_in_a_turn_with_no_wheels(rotation):
    settings = OMNI.model_copy(update={"rotation_deg": rotation})
    shoot, front_end = photographer(settings), MirrorPointTracker(settings, None)
    first = front_end.track(shoot(0, 0)).tracks
    for yaw in (2, 5, 9, 14, 40, 45, 47):  # with a leap that nothing foretells
        last = front_end.track(shoot(0, yaw)).tracks
    _, old, new = np.intersect1d(first.ids, last.ids, return_indices=True)
    errors = first.rays[old] - last.rays[new] @ mounting((0, 0, 0), (0, 0, 47))[:3, :3].T
    squares = (errors**2).sum(axis=1) / 2
    assert len(old) > 40 and np.sqrt(np.median(squares)) * 140 < 0.2
    assert 0.1 < (squares / (first.variances[old] + last.variances[new])).mean() < 2


@pytest.mark.long
@pytest.mark.parametrize(("step", "masked"), [((0.1, 0), False), ((0, 9), False), ((0, 0), True)])
def test_the_robots_own_body_yields_no_tracks(step, masked):
    shoot, body = photographer(), np.s_[300:400, 290:350]
    chequers = np.kron(np.indices((10, 6)).sum(axis=0) % 2, np.full((10, 10), 200))
    mask = np.full(SHAPE, 255, np.uint8)
    mask[body] = 0
    front_end, on_body = MirrorPointTracker(OMNI, mask if masked else None), []
    for frame in range(12):
        picture = shoot(*np.multiply(step, frame))
        picture[body] = chequers
        tracks = front_end.track(picture).tracks
        columns, rows = np.rint(tracks.pixels).astype(int).T
        on_body.append(set(tracks.ids[mask[rows, columns] == 0]))
    assert bool(on_body[0]) != masked
    assert not on_body[-1] & on_body[-2] and len(tracks.ids) > 60
    assert step[0] or not on_body[-1], "a turn teaches where not to look at all"


def test_useless_pictures_are_named():
    picture, front_end = photographer()(0, 0), MirrorPointTracker(OMNI, None)
    ids = front_end.track(picture, (0, 0, 0)).tracks.ids
    assert front_end.track(picture, (0.1, 0, 0)) == "frozen"
    assert front_end.track(picture[1:]) == "wrong_size"
    assert front_end.track(None) == "corrupt"
    assert front_end.track(picture // 40) == "dark"
    assert front_end.track(picture * 0 + 120) == "featureless"
    noise = np.random.default_rng(0).normal(0, 8, SHAPE)
    assert front_end.track((noise + 40).clip(0, 255).astype(np.uint8)) == "featureless"
    grainy = (noise + picture / 3).clip(0, 255).astype(np.uint8)
    assert len(MirrorPointTracker(OMNI, None).track(grainy).tracks.ids) > 60
    assert np.isin(ids, front_end.track(picture // 2).tracks.ids).mean() > 0.7


def test_patches_are_cut_as_opencv_does_and_found_again_beside_a_hole():
    random = np.random.default_rng(1)
    picture = cv2.GaussianBlur(random.uniform(0, 255, (60, 60)).astype(np.float32), (0, 0), 2)
    centre, warp = np.array([[30.25, 28.5]]), np.array([[[1.125, 0.125], [-0.0625, 0.875]]])
    template = cut(picture, centre, warp, 15)
    grid = (np.moveaxis(np.indices((15, 15))[::-1], 0, 2) - 7) @ warp[0].T + centre
    plain = cv2.remap(picture, grid.astype(np.float32), None, cv2.INTER_LINEAR)
    assert np.allclose(template[0], plain, atol=0.01)
    picture[:, 35:] = np.nan
    guess = centre + np.array([1.0, -0.8])
    results = align(0.7 * picture + 9, template, guess, warp * 1.03, AFFINE, 1e-3)
    assert np.abs(guess - centre).max() < 0.05 and results[0, CORRELATION] > 0.99


def test_chi_square_against_a_plain_version():
    stored = np.random.default_rng(2).dirichlet(np.ones(LENGTH), 9).astype(np.float32)
    plain = ((stored - stored[0]) ** 2 / (stored + stored[0])).sum(axis=1) / 2
    assert np.allclose(chi_square(stored, stored[0]), plain, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_two_views_are_related_among_wrong_matches(seed):
    random = np.random.default_rng(seed)
    pose = mounting(random.normal(size=3), random.uniform(-180, 180, 3))
    points = random.normal(0, 4, (90, 3))
    first, second = points, (points - pose[:3, 3]) @ pose[:3, :3]
    second[::3] = random.normal(size=(30, 3))
    first, second = (
        rays / np.linalg.norm(rays, axis=1)[:, None] + random.normal(0, 1e-3, rays.shape)
        for rays in (first, second)
    )
    views = estimate_relative_pose(first, second, np.full(90, 2e-6))
    assert np.allclose(views.first_from_second, pose[:3, :3], atol=3e-3)
    assert views.direction @ pose[:3, 3] > 0.999 * np.linalg.norm(pose[:3, 3])
    assert views.inliers[::3].sum() <= 1 and views.inliers.sum() >= 55
    assert estimate_relative_pose(first, random.permutation(second), np.full(90, 2e-6)) is None


def test_descriptors_against_a_plain_version():
    patches = np.random.default_rng(0).normal(100, 30, (3, 18, 18)).astype(np.float32)
    patches[1, :5], patches[2, 9:] = np.nan, 7.0
    x = patches[:, 1:-1, 2:] - patches[:, 1:-1, :-2]
    y = patches[:, 2:, 1:-1] - patches[:, :-2, 1:-1]
    off = (np.arctan2(y, x)[..., None] * 8 / math.tau - np.arange(8) + 4) % 8 - 4
    orientations = np.nan_to_num(np.hypot(x, y)[..., None] * np.maximum(1 - np.abs(off), 0))
    cells = np.maximum(1 - np.abs((np.arange(16)[:, None] - 1.5) / 4 - np.arange(4)), 0)
    plain = np.einsum("nrck,ri,cj->nijk", orientations, cells, cells).reshape(3, -1)
    assert np.allclose(features.gradient_histograms(patches), plain, atol=0.02)


def test_a_signatures_bins_against_a_plain_version():
    random = np.random.default_rng(0)
    shares = random.uniform(-1.5, 1.5, (20, 30)).astype(np.float32)
    counted = random.integers(0, 2, shares.shape).astype(np.float32)
    at = (shares.clip(-1, 1)[..., None] + 1) * (places.BINS - 1.001) / 2
    weights = np.maximum(1 - np.abs(at - np.arange(places.BINS)), 0)
    plain = (weights * counted[..., None]).reshape(places.BANDS, -1, places.BINS).sum(axis=1)
    assert np.allclose(places.band_histograms(shares, counted), np.ravel(plain), atol=1e-4)


def test_gaps_between_points_against_a_plain_version():
    pixels = np.random.default_rng(0).integers(0, 80, (60, 2)).astype(np.float64)
    near = np.linalg.norm(pixels[:, None] - pixels, axis=2) <= 5
    assert np.array_equal(spacing.clear_of_earlier(pixels, 5.0), ~np.tril(near, -1).any(axis=1))


def test_new_corners_fill_the_emptiest_sectors_and_keep_their_distance():
    random = np.random.default_rng(0)
    corners, tracked = random.uniform(0, 300, (900, 2)), random.uniform(0, 150, (40, 2))

    def sectors(pixels):
        return (pixels // 50).astype(np.int64) @ [6, 1]

    counts = np.bincount(sectors(tracked), minlength=36)
    chosen = spacing.spread(corners, sectors(corners), tracked, counts.copy())
    assert len(chosen) + len(tracked) == PARAMETERS.wanted_tracks
    gaps = np.linalg.norm(chosen[:, None] - np.vstack([chosen, tracked]), axis=2)
    assert (np.sort(gaps)[:, 1] > PARAMETERS.new_spacing_px).all()
    added = np.bincount(sectors(chosen), minlength=36)
    assert (counts + added)[added > 0].max() <= (counts + added).min() + 1


def test_the_halved_products_of_the_gradient_against_opencv():
    smooth = np.random.default_rng(0).uniform(0, 255, (41, 54)).astype(np.float32)
    x, y = (cv2.Sobel(smooth, cv2.CV_32F, order, 1 - order, scale=1 / 8) for order in (1, 0))
    plain = np.array([cv2.pyrDown(product) for product in (x * x, x * y, y * y)])
    inner = np.s_[:, 2:-2, 2:-2]
    assert np.allclose(harris.halved_products(smooth)[inner], plain[inner], atol=0.01)


def test_a_corner_is_found_and_refined_to_where_its_edges_meet():
    picture = np.full((60, 60), 40, np.float32)
    picture[31:, 25:] = 200
    smooth = harris.blurred(picture, PARAMETERS.derivative_sigma_px)
    inside = np.pad(np.ones((20, 20), bool), 5)
    refined = harris.refine_corners(smooth, harris.find_corners(smooth, inside)[0])
    assert refined == pytest.approx(np.array([[24.5, 30.5]]), abs=0.6)


def test_a_patch_is_hidden_beyond_the_picture():
    picture = np.arange(400, dtype=np.float32).reshape(20, 20)
    centres = np.array([[0.5, 9.0], [np.nan, 9.0], [1e30, 9.0]])
    patches = cut(picture, centres, identity_warps(3), 3)
    assert np.isnan(patches[0, :, 0]).all() and np.isnan(patches[1:]).all()
    assert patches[0, 1, 1:].tolist() == [180.5, 181.5]
