"""Quadrature rules, and how a tolerance selects them."""
