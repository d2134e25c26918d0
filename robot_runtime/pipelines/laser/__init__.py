"""What a laser adds to a pipeline: the compass and the grid."""
