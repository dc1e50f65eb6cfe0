"""Look at what dispatchers do: their lines, the optimal table, and how policies compare."""
