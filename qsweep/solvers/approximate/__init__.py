"""Methods that answer quickly, and not exactly."""
