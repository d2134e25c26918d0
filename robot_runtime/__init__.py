"""Visual SLAM for ground robots.

The public Python surface is `robot_runtime.messages` and `robot_runtime.telemetry.Client`.
Every other module is internal and may change between releases.
"""
