"""Solver policy: which kernels run, how often and in what order, on any array library."""
