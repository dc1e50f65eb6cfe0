"""The page that answers as its sliders move, and what it asks of a study or a stored result."""
