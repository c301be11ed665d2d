"""How each of JAX's primitives is put in terms of the graph.

A rule takes the operands, and by keyword those of the primitive's parameters that it names. It may
also name `graph`, its `equation`, and `results` for the types of the results.
"""
