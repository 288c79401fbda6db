"""Ray, its machines, and what the user sees while they work."""
