"""Explicit SIMD from numba: kernels are Python functions that emit LLVM vector code."""
