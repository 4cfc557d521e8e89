"""The kernel γ: what the loops ask of it (`kernel`), one file for each family, and their table."""
