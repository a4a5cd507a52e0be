"""Integration of a compiled model, boundary conditions included."""
