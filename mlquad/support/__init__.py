"""Plumbing shared by every layer: argument checks, workers, progress and SIMD arithmetic."""
