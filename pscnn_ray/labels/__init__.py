"""This package reads the user's labels and registers, and chooses which labels are held out."""
