"""The planar smoother: it relinearises the bearing filter as it runs, and refines a whole run."""
