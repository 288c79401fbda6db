"""From blocks of imagery to outlines, and from outlines to an inventory and masks."""
