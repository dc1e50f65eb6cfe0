"""Parameter spaces, chunks, result stores and the in-process executor."""
