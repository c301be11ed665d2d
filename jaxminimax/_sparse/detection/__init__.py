"""Which entries of a derivative can be other than zero, from the operations that compute it."""
