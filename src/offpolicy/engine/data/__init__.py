"""The runs that a kernel reads, as arrays."""
