"""The tuned numbers of the mirror picture as a whole."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class MirrorParameters(Parameters):
    """A column of the visual compass is one degree."""

    # Finding the ring. One search takes the time of hundreds of steps.
    first_search_pause_frames: int = 10  # short, since the first pictures may only be dark
    longest_search_pause_frames: int = 160  # four doublings: bounds the wait once the ring shows
    trusted_centre_share: float = 0.03  # of the frame, from its middle: no search checks it
    possible_centre_share: float = 0.2  # since a mirror's axis is near the lens's
    wrong_centre_share: float = 0.1  # of the radius, from the found centre: far beyond its error

    # The panorama
    max_columns: int = 1440  # a quarter of a degree each, which bounds the time on large pictures
    border_steps: int = 8  # from the frame's edge, which the filters would take for a line

    # Frames that teach where the robot sees itself
    min_turn_rad: float = 0.15  # between two of them: far more than an edge is wide
    headings_remembered: int = 4  # weaving between two headings shows the same far edges again

    # The visual compass
    compass_span: tuple[float, float] = (0.25, 0.95)  # of the ring's width: further in is the floor
    max_turn_columns: int = 45  # between two frames: bounds the search, and is 8 rad/s at 10 Hz
    parallax_columns: int = 10  # of a sector's shift from the whole's: a step of 0.17 m at 1 m
    half_contrast: float = 0.06  # counts half as much as the strongest, so that no edge dominates
    min_sector_energy: float = 0.3  # a barer sector would correlate only its noise
    min_sector_correlation: float = 0.45  # low, since parallax changes a sector as it shifts
    min_sector_pairs: int = 3  # opposite ones, so that their median survives a false pair

    # The vanishing point
    max_votes: int = 600  # bounds the memory and the time of a fit
    min_vote_gradient: float = 0.4  # as the compass scales it; a fainter edge has a noisy direction
    min_coherence: float = 0.85  # of a patch with one edge; a corner has less, and no direction
    max_edge_sine: float = 0.4  # of an edge's angle with the radius: beyond 24° it is not vertical
    vote_kernel_share: float = 0.02  # of the outer radius: how far a vertical edge may pass by
    min_support: float = 60.0  # the sum of the votes' weights: a tenth of `max_votes`
    min_support_share: float = 0.25  # of the votes: fewer may meet in a point by chance
    min_supporting_sectors: int = 10  # of 24, since edges in one direction fix only one axis

    # Wrapping a panorama
    lowest_deg: float = -50.0  # from the horizon: lower is mostly robot
    highest_deg: float = 35.0  # higher costs many pixels for little
    min_span_deg: float = 15.0  # a narrower band hardly holds a descriptor's patch, of 11°
    focal_range_px: tuple[float, float] = (100.0, 180.0)  # enough detail, and no more work
    ring_border_px: int = 16  # since the front ends distrust a picture's edge


PARAMETERS = MirrorParameters()
