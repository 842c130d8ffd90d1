"""The physics: the problem, its metrics and constraints, and channel models."""
