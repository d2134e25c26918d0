"""`omni-sam`: Joly and Rives's smoothing and mapping for a mirror camera, in a sliding window."""
