"""From boards, drives and other tools' files to settings."""
