"""Check and time the package on a device, and write down what was found."""
