"""Points in a stereo pair."""
