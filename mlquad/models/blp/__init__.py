"""Random-coefficients demand from market shares."""
