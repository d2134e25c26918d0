# For ROS 1 only. ROS 2 and pip use setup.py.
cmake_minimum_required(VERSION 3.10)
project(robot_runtime_ros NONE)
find_package(catkin REQUIRED)
catkin_python_setup()
catkin_package()
catkin_install_python(PROGRAMS scripts/robot-runtime-ros1 DESTINATION ${CATKIN_PACKAGE_BIN_DESTINATION})
install(DIRECTORY launch rviz DESTINATION ${CATKIN_PACKAGE_SHARE_DESTINATION})
