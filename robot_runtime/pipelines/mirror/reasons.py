"""In words, each reason for which a mirror camera's frame may be of no use."""

MIRROR_REASONS = {
    "dark": "the mirror's picture is dark, or covered",
    "blurred": "the mirror's picture is blurred",
    "featureless": "the mirror shows too few corners, or only noise",
    "no_mirror": "no mirror is found in the picture",
    "frozen": "the mirror camera repeats one picture",
    "corrupt": "the mirror's images are corrupt",
    "wrong_size": "the mirror's images have changed their size",
    "untracked": "the view changes too much to be tracked",
    "no_scale": "no odometry has arrived to give the scale",
    "silent": "no mirror images arrive",
}
