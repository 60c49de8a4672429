"""Formulas, for all models. A formula is code; column names and cells are only ever data.

Text becomes `tokens`, those become `terms`, and each factor of a term is an `Expression`. `Regressors` evaluates them
on a frame, and has formulaic code the factors.
"""
