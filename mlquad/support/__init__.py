"""Plumbing shared by every layer: argument checks, seeded streams, workers and progress."""
