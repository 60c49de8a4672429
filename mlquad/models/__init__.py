"""Econometric models: each turns a data frame and a formula into an integrand for the engine."""
