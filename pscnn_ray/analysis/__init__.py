"""An inventory set against other things: districts, buildings, a register, and another year."""
