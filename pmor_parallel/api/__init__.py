"""The public functions. Each starts MPI only when it is called, and only if it needs it."""
