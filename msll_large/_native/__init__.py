"""What the compiled kernels stand on: caching, SIMD lanes, callbacks and helper threads."""
