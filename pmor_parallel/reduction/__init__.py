"""The reduction methods, and the choice among them."""
