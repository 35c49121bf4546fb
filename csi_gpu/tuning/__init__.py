"""The tuned constants of each stage, with what set them."""
