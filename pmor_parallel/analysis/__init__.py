"""Questions about a system: frequency response, norms, error against another."""
