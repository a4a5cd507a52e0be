"""Least-squares and errors-in-variables fits to many experiments."""
