"""Run CUDA source on the host's threads, under a sanitizer of g++."""
