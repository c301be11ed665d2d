"""`InteriorPoint`: a primal-dual method for the whole problem."""
