"""`omni-points`: Lemaire and Lacroix's Gaussian-sum EKF for a mirror camera, with submaps."""
