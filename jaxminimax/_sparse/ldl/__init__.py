"""A supernodal `L D L^T` factorisation in plain JAX, for symmetric indefinite matrices."""
