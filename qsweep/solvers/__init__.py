"""The methods, each behind one interface, and the planner that chooses among them."""
