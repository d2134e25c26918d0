"""A mirror camera's settings from an ordinary drive."""
