"""What every reader and writer needs."""
