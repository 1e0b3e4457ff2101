"""Methods for nonlinear systems."""
