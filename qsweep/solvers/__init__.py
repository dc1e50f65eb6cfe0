"""Binds a model to kernels: picks the method, and maps a batch of points to metrics."""
