"""What the data determine, how surely, and what to measure next."""
