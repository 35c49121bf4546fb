"""What regularises a reconstruction."""
