"""The event loop, in Numba. Only `build` imports it, in a process of its own."""
