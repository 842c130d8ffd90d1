"""How a problem's fields are checked, and the limits that a caller can add."""
