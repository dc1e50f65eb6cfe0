"""Choosing a design: searches, Pareto fronts, and the comparison of dispatchers."""
