"""Sizes beyond which a formula is refused, before anything of that size is built."""

MOST_TERMS = 5_000
MOST_COLUMNS = 5_000
MOST_CELLS = 1_000_000_000
MOST_BRACKETS = 50


def require_columns(count: float, source: str, rows: int = 1) -> None:
    if count > MOST_COLUMNS:
        raise ValueError(
            f"{source} would make {count:,.0f} columns or more, and the limit is {MOST_COLUMNS:,}. A factor with many "
            "levels belongs in a random term, or in BLP's absorb="
        )
    if count * rows > MOST_CELLS:
        raise ValueError(
            f"{source} would make {count:,.0f} columns of {rows:,} rows, and the limit is {MOST_CELLS:,} cells"
        )
