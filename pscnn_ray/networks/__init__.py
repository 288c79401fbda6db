"""These are the networks, the devices that run them, and their int8 copies.

A network takes pixels from 0 to 255, shaped (N, 3, H, W). Outside torch, tiles are uint8, shaped (N, H,
W, 3).
"""
