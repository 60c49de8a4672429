"""Calls a pointwise function once on symbols, differentiates the resulting graph, and makes vector code of it."""
