"""Machine code for integrands: the vector type and its functions, the library's kernels, and `compiled`."""
