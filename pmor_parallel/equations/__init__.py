"""Matrix equations. Each solver returns low-rank factors and a convergence record."""
