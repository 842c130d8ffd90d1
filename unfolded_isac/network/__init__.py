"""The unrolled networks and their checkpoint format."""
