"""Array libraries, devices and kernel fusion: the only layer that names CuPy, PyTorch or Numba."""
