"""Parts of the pipelines for a mirror camera."""
