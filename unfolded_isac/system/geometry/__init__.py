"""Arrays, their rows toward a direction, and the search of a sector for its worst direction."""
