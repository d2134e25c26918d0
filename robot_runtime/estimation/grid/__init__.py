"""The occupancy grid: scans drawn into tiles, and kept to be drawn again."""
