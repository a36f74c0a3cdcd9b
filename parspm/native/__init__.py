"""What compiled code stands on: JIT flags, the disk cache, LLVM primitives and vector mathematics."""
