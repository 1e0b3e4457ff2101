"""Models that are generated rank by rank."""
