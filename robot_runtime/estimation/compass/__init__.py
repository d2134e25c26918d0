"""The structural compass: a heading from the directions of a building's walls."""
