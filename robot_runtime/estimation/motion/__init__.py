"""The motion model: odometry in, relative poses with covariances out."""
