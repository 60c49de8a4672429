"""Index sets, level differences, block evaluation and tolerance control."""
