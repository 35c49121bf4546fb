"""Records as vector machine code, through LLVM."""
