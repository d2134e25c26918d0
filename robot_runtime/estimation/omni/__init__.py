"""What `omni-points` and `omni-sam` share: ray measurements, landmarks and their solvers."""
