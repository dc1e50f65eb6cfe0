"""Discrete-event simulation: a compiled engine, and the host that fills and reads its tables."""
