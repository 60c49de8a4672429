"""Which nodes each unit gets, and the passes over them."""
