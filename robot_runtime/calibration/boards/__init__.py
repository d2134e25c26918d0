"""Cameras and rigs from pictures of a chessboard."""
