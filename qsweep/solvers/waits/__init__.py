"""The waits of networks whose stations cannot be solved alone."""
