"""Optimal recipes, and feedback control around them."""
