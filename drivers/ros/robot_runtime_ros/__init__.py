"""The ROS node of robot-runtime. It imports nothing of the runtime, and runs on Python 3.8."""
