"""What is settled before any stage runs."""
