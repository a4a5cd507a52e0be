"""Long-chain branching and scission in stirred tanks in series."""
