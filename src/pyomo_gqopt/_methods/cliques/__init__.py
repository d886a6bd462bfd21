"""A semidefinite bound for sparse models, from small matrices on the cliques of their products."""
