"""qsweep over HTTP: a queue of durable jobs, small solves at once, and a page."""
