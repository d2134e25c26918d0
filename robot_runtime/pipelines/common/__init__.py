"""What every pipeline shares: the order of time, the step and the pose."""
