"""The public calls on arrays: they check their input, run the solvers and build a result."""
