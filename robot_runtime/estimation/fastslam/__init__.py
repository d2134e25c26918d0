"""A Rao-Blackwellised particle filter over SIFT landmarks."""
