"""Front ends wired to estimators: samples in, poses out."""
