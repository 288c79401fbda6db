"""The networks, the devices that run them, and their int8 copies."""
