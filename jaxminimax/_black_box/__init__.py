"""Python code that JAX cannot trace, as a function with first derivatives."""
