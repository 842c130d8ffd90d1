"""One reader for each file format. `opening` chooses among them, and `folders` stacks several files."""
