"""Methods that keep the parameters of a model."""
