"""The best design at each point of a sweep."""
