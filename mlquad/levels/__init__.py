"""What both engines share: index sets, telescoping sums, tolerances, errors from replicates and tails, centring."""
