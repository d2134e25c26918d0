"""Measurements to state."""
