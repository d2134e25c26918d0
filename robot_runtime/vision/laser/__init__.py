"""Directions in a laser scan."""
