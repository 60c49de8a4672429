"""What a command asks of a data file."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class TableRequest:
    """`columns` maps each wanted column to its role: see `cells`. The rest settle what a file leaves open.

    The reader adds to `notices` whatever it decided on the user's behalf.
    """

    columns: dict[str, str]
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    orders_labels: bool = False  # Value labels then make ordered factors.
    optional: set[str] = field(
        default_factory=set
    )  # of `columns`, read only if the header has exactly that name
    notices: list[str] = field(default_factory=list)

    def names_among(self, header: Iterable[object]) -> list[str]:
        """The columns to read from a file with this header."""
        present = {str(cell).strip() for cell in header}
        return [name for name in self.columns if name not in self.optional or name in present]
