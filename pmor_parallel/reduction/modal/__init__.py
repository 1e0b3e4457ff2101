"""Modal truncation: keeping some of the poles, with their residues."""
