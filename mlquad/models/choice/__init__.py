"""What the logit and the probit share: long data and random coefficients."""
