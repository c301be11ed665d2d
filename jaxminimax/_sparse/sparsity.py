"""All that is known of a sparse problem when it is traced."""

from dataclasses import dataclass

from jaxminimax._sparse.colouring import Colouring
from jaxminimax._sparse.kkt import Structure


@dataclass(frozen=True, eq=False)
class Sparsity:
    jacobian: Colouring  # Of the distinct rows.
    hessian: Colouring
    structure: Structure
