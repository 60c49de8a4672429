"""Strategies that choose the nodes of a fit, one a file."""
