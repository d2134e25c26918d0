"""Camera models: projection, its inverse and their Jacobians."""
