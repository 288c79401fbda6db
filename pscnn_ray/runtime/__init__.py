"""This package runs work on Ray's machines, and shows the user how it is going."""
