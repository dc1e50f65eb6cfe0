"""Exact solutions of networks without product form, from their Markov chains."""
