"""Rules whose nodes are drawn or scrambled from a seed."""
