"""A compiler for plain Python, its disk cache, LLVM primitives and vector mathematics."""
