"""How `solve` runs each method: in chunks, on the right backend, and with `auto`'s fallbacks."""
