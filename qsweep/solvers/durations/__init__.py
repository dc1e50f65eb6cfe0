"""Distributions of times in closed form, and what a passage asks of them."""
