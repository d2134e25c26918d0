"""`stereo-klt`: an EKF of a planar robot, tracked stereo points and keyframe poses."""
