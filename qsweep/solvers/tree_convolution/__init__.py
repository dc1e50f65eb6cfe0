"""Closed product forms whose factors belong to sets of stations: linear routing and blocking."""
