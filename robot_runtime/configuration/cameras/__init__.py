"""Calibrations that other tools made, and their conversion to settings."""
