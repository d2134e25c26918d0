"""The web monitor, and the drawing code that it shares with reports. The daemon imports neither."""
