"""Data frames and formulas, for all models."""
