"""Models and answers straight from what a system's monitors record (Bouhana, 1979)."""
