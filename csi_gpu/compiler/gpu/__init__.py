"""Records as GPU code."""
