"""An inertial unit in the motion model: a gyro for the turns, and gravity for roll and pitch."""
