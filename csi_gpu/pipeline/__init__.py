"""The stages of `separate`, one in each file. `run.py` lists them in order."""
