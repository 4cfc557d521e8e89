"""The kernel γ, as compiled code evaluates it."""
