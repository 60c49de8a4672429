"""Deterministic rules that are exact for polynomials."""
