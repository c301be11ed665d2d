"""Give each constraint a variable to be eliminated with, as one pivot of order two.

Alone, a constraint has next to no diagonal, and so has a variable that enters linearly. Together
they make a good pivot if the entry that links them is large.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

_LARGE = 0.5  # Of the largest entry of the row.
_LONGEST = 64  # A longer row is eliminated late, when it has a diagonal. It would delay a partner.


def paired_variables(jacobian: csr_array, is_equality: np.ndarray) -> np.ndarray:
    """For each row a variable, or -1. Equalities choose first.

    Given the choice, a row takes its last variable. On a chain that is the later state: the first
    is mostly fixed, and dynamics that decay would grow if they were eliminated backwards.
    """
    last = jacobian.shape[1] - 1
    variables = _matching(jacobian[:, ::-1], is_equality)
    return np.where(variables >= 0, last - variables, -1)


def _matching(jacobian: csr_array, is_equality: np.ndarray) -> np.ndarray:
    """Of first variables. A row of one entry takes one that is left over, which saves a front."""
    entries, lengths = jacobian.tocoo(), np.diff(jacobian.indptr)
    rows, columns = entries.row, entries.col
    is_large = entries.data >= _LARGE * jacobian.max(axis=1).toarray().ravel()[rows]
    may_pair = ((lengths > 1) & (lengths <= _LONGEST))[rows]
    of_equality, is_alone = may_pair & is_equality[rows], lengths[rows] == 1
    variables = np.full(lengths.size, -1)
    for allowed in of_equality & is_large, of_equality, may_pair & is_large, is_alone:
        is_open = allowed & (variables[rows] < 0) & ~np.isin(columns, variables)
        choices = csr_array(
            (entries.data[is_open], (rows[is_open], columns[is_open])), jacobian.shape
        )
        variables = np.maximum(variables, maximum_bipartite_matching(choices, perm_type="column"))
    return variables
