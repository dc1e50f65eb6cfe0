"""The queue-length distributions of a product form."""
