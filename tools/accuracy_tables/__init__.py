"""The tables of tools/accuracy.py."""
