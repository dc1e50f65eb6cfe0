"""What jobs do, for chains and simulation alike: disciplines, policies and distributions."""
