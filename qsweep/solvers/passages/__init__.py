"""The distribution of the time between two moves of a job (Yu, 1977)."""
