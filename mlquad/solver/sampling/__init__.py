"""To a tolerance when a rule can be drawn afresh: multilevel sampling."""
