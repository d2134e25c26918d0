"""The tables of tools/experiments.py: one module for each paper or subject."""
