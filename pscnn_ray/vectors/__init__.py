"""This package reads the vector files and tables that users bring."""
