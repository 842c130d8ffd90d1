"""The arrays that a file holds, whatever its format: their names, their shapes and the choice among them."""
