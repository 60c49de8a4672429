"""Moves nodes for a standard normal variable to where an integrand has its mass."""
