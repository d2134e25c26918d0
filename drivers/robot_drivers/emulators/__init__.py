"""Stand-ins for the devices, which the drivers reach through their real transports."""
