<?xml version="1.0"?>
<package format="3">
  <name>robot_runtime_ros</name>
  <version>0.1.0</version>
  <description>The ROS 2 and ROS 1 node of robot-runtime</description>
  <maintainer email="robot-runtime@example.org">robot-runtime</maintainer>
  <license>That of robot-runtime</license>

  <buildtool_depend condition="$ROS_VERSION == 1">catkin</buildtool_depend>
  <exec_depend condition="$ROS_VERSION == 1">rospy</exec_depend>
  <exec_depend condition="$ROS_VERSION != 1">launch_ros</exec_depend>
  <exec_depend condition="$ROS_VERSION != 1">rclpy</exec_depend>
  <exec_depend>diagnostic_msgs</exec_depend>
  <exec_depend>geometry_msgs</exec_depend>
  <exec_depend>nav_msgs</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>tf2_msgs</exec_depend>
  <exec_depend>python3-msgpack</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-zmq</exec_depend>

  <export>
    <build_type condition="$ROS_VERSION == 1">catkin</build_type>
    <build_type condition="$ROS_VERSION != 1">ament_python</build_type>
  </export>
</package>
