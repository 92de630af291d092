"""Reading and writing tables and plan files."""
