"""Approximated ML and GMM: centring, refinement, the optimiser, covariances and results."""
