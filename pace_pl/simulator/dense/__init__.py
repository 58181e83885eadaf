"""The dense method: a whole state vector on threaded SIMD kernels, with an adjoint gradient."""
