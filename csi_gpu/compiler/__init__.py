"""Record a kernel, and run it fused or eager."""
