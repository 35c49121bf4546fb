"""The fits of magnitudes and of the fat's composition."""
