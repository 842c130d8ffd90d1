"""From a stored array to channels: what each axis means, and which part of the array is kept."""
