"""Two servers behind a dispatcher, by Chow's recursion along the policy line."""
