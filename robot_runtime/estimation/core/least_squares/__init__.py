"""Sparse least squares that knows no sensor."""
