"""Sparse nonlinear least squares, and the planar smoother that is built on it."""
