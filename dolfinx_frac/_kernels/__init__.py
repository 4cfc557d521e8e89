"""The kernel γ and the vector arithmetic that evaluates it."""
