"""Smoothing and mapping in space, from the rays of one panoramic camera."""
