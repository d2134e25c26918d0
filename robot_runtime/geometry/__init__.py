"""Rigid motion."""
