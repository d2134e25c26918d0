"""The map beyond the filter: places, stored landmarks, and finding them again."""
