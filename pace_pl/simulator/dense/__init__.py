"""The whole state vector, on threaded SIMD kernels, with an adjoint gradient."""
