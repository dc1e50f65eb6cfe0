"""Open networks in which each station can be solved alone, by the theory of its own kind."""
