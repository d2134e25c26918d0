"""The tuned numbers of the line extractor."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class LineParameters(Parameters):
    """A step is the distance between two rows of the panorama: a pixel, or more in a large ring."""

    # Picture quality
    dark_grey: float = 10.0  # the ring's mean grey level: at 4 % of white, edges are mostly noise
    sharp_width_columns: float = 1.7  # what the filters and a good lens make of a sharp edge
    blurred_width_columns: float = 3.0  # nearly twice that: neighbouring edges merge
    min_contrast_grey: int = 4  # below this, the picture's own statistics would only pick noise

    # Tracing segments
    trace_threshold_share: float = 0.5  # of the paper's: length tells a faint edge from noise
    threshold_over_median: float = 3.0  # two deviations of Gaussian noise
    min_length_share: float = 0.075  # of the ring's width: a shorter segment shows no clear lean
    straightness_steps: float = 1.3  # from a cell to its segment: just over the rounding to cells
    tracking_lean_rad: float = 0.08  # traced beyond the last tilt: four times `sway_rad`
    searching_lean_rad: float = 0.5  # and while the tilt is unknown: covers a mounting 20° off

    # Sub-pixel fit
    max_scatter_steps: float = 0.4  # about the fitted line: more is a curve, or two edges
    min_scatter_steps: float = 0.08  # a few points may fit better by chance than they are known
    trim_sigmas: float = 1.8  # a point further off is dropped: tight, as other edges pull the fit
    min_trim_steps: float = 0.25  # so that a clean line loses no good points
    min_inlier_share: float = 0.7  # of the shortest segment's points, which leaves room to trim
    bias_steps: float = 0.1  # the part of the error that no number of rows averages away

    # The vertical
    sway_rad: float = 0.02  # of the tilt between pictures: 1°, as a robot rocks on a rough floor
    out_of_plumb_rad: float = 0.005  # by which a built edge, or the camera's model, is off
    clutter_range_rad: float = 0.3  # of other lines' leans: of the order of the span that is traced
    tilt_seeds: int = 8  # the most precise lines, whose pairs propose a tilt: 28 trials
    min_seed_sine: float = 0.2  # of a pair's angle: lines in one direction show one axis only
    tilt_log_odds: float = 12.0  # for a measured tilt: a precise line gives about 3, so four do
    lean_gate_sigmas: float = 3.0  # keeps 99.7 % of the vertical lines
    tolerated_lean_rad: float = 0.025  # in any line, since real edges are not all plumb
    misplacement_height: float = 0.02  # as a tangent: the part of a leaning line that shows varies
    same_edge_rad: float = 0.011  # of azimuth: 2.5 columns of 1440, within which edges merge
    max_lines: int = 64  # the most precise: the rest come and go, and cost time

    # The lean of the mast
    lean_memory_frames: int = 500  # long, so that rocking and sills average out
    lean_settling_frames: int = 5  # until which the lean is the median, which survives two errors
    max_lean_innovation_rad: float = 0.02  # of one picture, so that a ramp is hardly a lean
    relevel_rad: float = 0.07  # of lean, before a costly new layout: within `tracking_lean_rad`

    # With no model: xi, and the horizon's radius over the ring's. A fisheye is about equidistant.
    guessed_mirror: tuple[float, float] = (1.0, 0.7)
    guessed_fisheye: tuple[float, float] = (1.6, 0.9)
    guessed_horizon_sigma: float = 0.3  # as the tangent of an elevation: 17°, since mirrors differ

    # Masking the mast. Evidence rises by one for a frame with the edge, and else falls by one.
    mast_masked_evidence: int = 6  # headings; a scene's edge seldom repeats in so many
    mast_max_evidence: int = 16  # so that a mast that is taken off is soon forgotten
    mast_margin_columns: int = 2  # on each side, for a mast that shakes
    mast_max_repeated_share: float = 0.7  # of the edges: more is wheels spinning on the spot

    # The paper's histogram
    paper_min_length_share: float = 0.11  # of the ring's width: a lower peak is texture
    paper_min_run_rows: int = 4  # shorter runs of edge pixels are texture
    paper_tolerated_lean_rad: float = 0.07  # since the camera is taken to be upright


PARAMETERS = LineParameters()
