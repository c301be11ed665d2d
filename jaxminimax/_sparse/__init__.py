"""Sparse derivatives and their factorisation. Every pattern is fixed when a solve is traced."""
