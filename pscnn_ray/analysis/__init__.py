"""This package sets an inventory against districts, buildings, a register, and another year."""
