"""`stereo-odometry`: motion from stereo tracks, refined in a sliding window."""
