"""The `Fit`: its assembly, its summary and its file."""
