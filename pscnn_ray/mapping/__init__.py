"""Mapping turns blocks of imagery into candidates, which are all the arrays that the U-Net finds."""
