"""Discrete-event simulation of many points and replications at once."""
