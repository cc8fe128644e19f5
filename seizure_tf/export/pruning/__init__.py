"""`compress`: structured pruning, low-rank factorization and distillation, to a budget."""
