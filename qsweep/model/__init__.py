"""What a study says: its schema, its expressions, its files. No JAX."""
