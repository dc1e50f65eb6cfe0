"""Sweeps on Ray."""
