"""Saved maps and grids."""
