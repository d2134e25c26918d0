"""The tuned numbers of the mirror picture as a whole."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class MirrorParameters(Parameters):
    """A column of the visual compass is one degree."""

    # Finding the ring. One search takes the time of hundreds of steps.
    first_search_pause_frames: int = 10
    longest_search_pause_frames: int = 160
    trusted_centre_share: float = 0.03  # of the frame, from its middle: no search checks it
    possible_centre_share: float = 0.2  # since a mirror's axis is near the lens's
    wrong_centre_share: float = 0.1  # of the radius, between the configured and the found centre

    # The panorama
    max_columns: int = 1440
    border_steps: int = 8  # samples nearer to the frame's edge are not trusted

    # Frames that teach where the robot sees itself
    min_turn_rad: float = 0.15  # between two of them: far more than an edge is wide
    headings_remembered: int = 4  # weaving between two headings shows the same far edges again

    # The visual compass
    compass_span: tuple[float, float] = (0.25, 0.95)  # of the ring's width: further in is the floor
    max_turn_columns: int = 45
    parallax_columns: int = 10  # by which a sector's shift may differ from the whole picture's
    half_contrast: float = 0.06  # an edge with this much counts half as much as the strongest
    min_sector_energy: float = 0.3
    min_sector_correlation: float = 0.45
    min_sector_pairs: int = 3

    # The vanishing point
    max_votes: int = 600
    min_vote_gradient: float = 0.4  # as the compass scales it
    min_coherence: float = 0.85  # of a patch that holds one edge
    max_edge_sine: float = 0.4  # of an edge's angle with the radius
    vote_kernel_share: float = 0.02  # of the outer radius: how far a vertical edge may pass by
    min_support: float = 60.0  # the sum of the votes' weights
    min_support_share: float = 0.25
    min_supporting_sectors: int = 10

    # Wrapping a panorama
    lowest_deg: float = -50.0  # from the horizon: lower is mostly robot
    highest_deg: float = 35.0  # higher costs many pixels for little
    min_span_deg: float = 15.0
    focal_range_px: tuple[float, float] = (100.0, 180.0)  # enough detail, and no more work
    ring_border_px: int = 16  # since the front ends distrust a picture's edge


PARAMETERS = MirrorParameters()
