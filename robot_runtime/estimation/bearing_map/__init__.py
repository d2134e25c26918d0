"""The map around the bearing filter: keyframes, stored landmarks, and recognising them again."""
