"""The echoes' errors and sign, and the fat's spectrum."""
