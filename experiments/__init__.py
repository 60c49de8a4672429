"""The papers' tables and figures, and benchmarks beside peers."""
