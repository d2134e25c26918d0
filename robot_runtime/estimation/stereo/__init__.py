"""Estimators that take stereo measurements: column, row and disparity."""
