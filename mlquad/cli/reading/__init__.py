"""Data files as people save them, for the command line. Nothing in a file is ever evaluated."""
