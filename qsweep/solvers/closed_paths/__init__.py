"""Passages of one closed class along paths without overtaking, from the product form alone."""
