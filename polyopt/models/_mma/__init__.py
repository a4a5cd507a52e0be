"""Batch and semi-batch solution polymerisation of methyl methacrylate."""
