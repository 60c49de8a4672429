"""Objectives on fixed nodes, their maximum, and the covariance there."""
