"""Turn expressions and loops into cached machine code. Knows no solver."""
