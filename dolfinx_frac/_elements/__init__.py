"""Finite elements: what the loops ask of a basis (`element`), its two forms, and their table."""
