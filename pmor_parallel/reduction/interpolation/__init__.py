"""Methods that match the transfer function at chosen points."""
