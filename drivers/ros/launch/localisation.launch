<!-- ROS 1: the node, and RViz. docs/ros.md explains the arguments. -->
<launch>
  <arg name="odom_topic" default="/odom"/>
  <arg name="image_topic" default="none"/>
  <arg name="imu_topic" default="none"/>
  <arg name="scan_topic" default="none"/>
  <arg name="odom_frame" default="odom"/>
  <arg name="base_frame" default="base_link"/>
  <arg name="rviz" default="true"/>

  <node pkg="robot_runtime_ros" type="robot-runtime-ros1" name="robot_runtime" output="screen"
        respawn="true" respawn_delay="5">
    <param name="odom_topic" value="$(arg odom_topic)"/>
    <param name="image_topic" value="$(arg image_topic)"/>
    <param name="imu_topic" value="$(arg imu_topic)"/>
    <param name="scan_topic" value="$(arg scan_topic)"/>
    <param name="odom_frame" value="$(arg odom_frame)"/>
    <param name="base_frame" value="$(arg base_frame)"/>
  </node>
  <node if="$(arg rviz)" pkg="rviz" type="rviz" name="rviz"
        args="-d $(find robot_runtime_ros)/rviz/ros1.rviz"/>
</launch>
