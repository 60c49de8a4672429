"""The multinomial probit, plain and mixed, and normal probabilities."""
