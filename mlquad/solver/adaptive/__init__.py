"""To a tolerance with deterministic rules: index sets that grow where it pays."""
