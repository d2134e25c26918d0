"""ROS bags and messages. Imported only when a bag is read or written."""
