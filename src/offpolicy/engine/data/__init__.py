"""Holds runs as the arrays that a kernel reads. Nothing here loads LLVM."""
