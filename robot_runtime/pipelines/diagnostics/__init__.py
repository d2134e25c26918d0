"""Warnings of settings that do not fit the robot. They change no pose."""
