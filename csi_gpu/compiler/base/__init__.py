"""Trees of arguments, recorded programs, launches, and the host's memory and threads."""
