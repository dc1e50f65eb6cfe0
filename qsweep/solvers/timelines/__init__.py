"""A system through time, exactly."""
