"""Figures of designs and of results."""
