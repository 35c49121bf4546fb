"""The paper's descent, and the final maps."""
