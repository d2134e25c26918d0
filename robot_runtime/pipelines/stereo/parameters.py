"""The tuned numbers for pairing and checking a stereo head's pictures."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class StereoInputParameters(Parameters):
    # Pairing
    partner_timeout_s: float = 0.5  # before a picture goes on alone: over any usual latency
    max_unpaired: int = 3  # pictures that wait for a partner: one eye may lead by a frame or two
    max_shared_pairs: int = 16  # rectified for a second consumer: those of half a second

    # Checks
    blank_sigma: float = 1.0  # grey levels: below a sensor's noise, so the picture shows nothing
    max_centre_offset: float = 0.2  # of the picture's size; no lens has its axis further out
    # Which eye is which is clear when the disparities of one sign outnumber the others so.
    side_check_cells: int = 300  # each gives a corner: enough for the margin where few match
    clear_margin: int = 12  # more than chance gives in a bare view
    clear_ratio: int = 4  # since repeated texture matches with either sign


PARAMETERS = StereoInputParameters()
