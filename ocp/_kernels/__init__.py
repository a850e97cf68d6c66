"""Loops over numbers, which Cython compiles. Its typed views check each array's type, and each index."""
