"""The paper's algorithms, descent and projection, and the scaled echoes that they work on."""
