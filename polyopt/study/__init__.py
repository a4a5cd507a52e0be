"""Study files: a TOML description of one task, run through the Python interface."""
