"""Simulation studies: simulate and fit again and again, over a grid of settings."""
