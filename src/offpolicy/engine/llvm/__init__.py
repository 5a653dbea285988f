"""Emits and compiles LLVM code. Both kernels are built from these parts."""
