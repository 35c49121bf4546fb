"""The mathematics, written once as real elementwise arithmetic over an Array API namespace.

Echoes arrive as a tuple of `Complex` planes in order of time. Loops over echoes and species are
Python loops, which fusion unrolls.
"""
