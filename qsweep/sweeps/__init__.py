"""From a study to its chunks of points, and the executor that solves them in this process."""
