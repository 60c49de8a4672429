"""Evaluating the integrand block by block, so that memory is bounded."""
