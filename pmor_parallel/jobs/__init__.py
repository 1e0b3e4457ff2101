"""A reduction as a job: its description, its launch and its run."""
