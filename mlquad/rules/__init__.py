"""Quadrature rules, one family a file."""
