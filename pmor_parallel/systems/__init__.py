"""What gets reduced, and its structure."""
