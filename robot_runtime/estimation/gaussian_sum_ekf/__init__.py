"""Points in space from the rays of a mirror camera: the Gaussian-sum filter and its submaps."""
