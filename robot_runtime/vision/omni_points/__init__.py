"""Points in a mirror picture."""
