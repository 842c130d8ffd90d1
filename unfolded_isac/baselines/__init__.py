"""Methods that the networks are compared with."""
