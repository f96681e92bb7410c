"""Projection, meshes, finite-element precisions and their sparse factorisation."""
