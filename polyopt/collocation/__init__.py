"""Radau collocation: meshes, sparse equations with exact derivatives, and error control."""
