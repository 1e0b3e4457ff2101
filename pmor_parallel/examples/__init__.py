"""Models that are generated rank by rank."""

#: How the name of each begins. It stands here for callers that have no NumPy.
PREFIX = "example:"
