"""The log, the map file, and readers of outside formats."""
