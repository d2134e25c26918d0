"""The back end that all systems share."""
