"""Arrays to arrays: networks, activation maps, losses, correction and scores. No Ray, no files."""
