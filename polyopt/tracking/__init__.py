"""On-line estimation of states and drifting constants: one method to a file."""
