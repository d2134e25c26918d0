"""The planar bearing-only filter, and the paper's variant of it."""
