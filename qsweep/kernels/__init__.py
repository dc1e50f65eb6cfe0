"""Pure JAX: arrays in, arrays out, one algorithm a file.

The last axis of every array is the points, so that each step of a recurrence is one vector
operation; an array that is the same at all points has length 1 there. Kernels expect float64.

Whole numbers (populations, servers, copies) set the length of loops. Passed as NumPy arrays they
give fixed loops, which differentiate in both modes. Passed as traced arrays they give loops that
one compiled program runs at any length, which differentiate in forward mode.
"""
