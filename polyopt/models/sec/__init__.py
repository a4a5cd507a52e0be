"""What size-exclusion chromatography sees: the detector, and the ways from a model to its trace."""
