"""Seeded worlds, drives and rendered cameras."""
