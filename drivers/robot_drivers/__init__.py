"""Device drivers. They only listen: none can make a robot move."""
