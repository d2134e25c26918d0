"""Parts of the pipelines for a stereo head."""
