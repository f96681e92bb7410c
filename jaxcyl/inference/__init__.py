"""Drivers for chains and optimisers, and what is computed from their draws."""
