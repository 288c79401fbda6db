"""Reading the vector files and tables that users bring."""
