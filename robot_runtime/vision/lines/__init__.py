"""Vertical lines in a mirror picture."""
