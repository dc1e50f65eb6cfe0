"""Running kernels: batches of points, compiling, the program cache, devices and derivatives."""
