"""From the optimiser's coordinates to the parameters that users see: free -> theta -> reported."""
