"""Compiles kernels in other processes, ahead of their use."""
