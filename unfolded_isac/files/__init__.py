"""Channel readers and result writers."""
