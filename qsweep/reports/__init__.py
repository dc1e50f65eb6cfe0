"""What people see of a result: summaries, plots and progress."""
