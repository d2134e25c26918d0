"""The mirror picture as a whole: its ring, its centre, its turn and its panorama."""
