"""Capture times, rebuilt for streams whose stamps tell only roughly when a sample was taken."""
