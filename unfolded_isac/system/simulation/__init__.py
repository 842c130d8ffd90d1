"""Random scenarios, and the radar receiver that the link check uses."""
