"""Checks that run once a tolerance seems met. Each looks where the first estimate of the error is blind."""
