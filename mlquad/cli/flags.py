"""The flags that several commands share, with their help."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

File = Annotated[Path, Argument(help="The data.")]
Formula = Annotated[str, Option(help="The model. A formula is Python code: use only ones that you trust.")]
Case = Annotated[str, Option(help="The column that identifies a choice situation.")]
Alternative = Annotated[str, Option(help="The column that names the alternative.")]
Panel = Annotated[str | None, Option(help="The column that identifies a person.")]
Random = Annotated[
    list[str] | None, Option(metavar="NAME=DISTRIBUTION", help="A random coefficient. Repeatable.")
]
Correlated = Annotated[bool, Option("--correlated", help="Correlate the random coefficients.")]
Available = Annotated[str | None, Option(help="The column that marks available alternatives.")]
Constants = Annotated[
    bool, Option("--constants", help="Add a constant for each alternative but the reference.")
]
Individual = Annotated[list[str] | None, Option(help="A person-level column, by alternative. Repeatable.")]
Reference = Annotated[str | None, Option(help="The reference alternative; the first by default.")]
Weights = Annotated[str | None, Option(help="The column of frequency weights.")]
Tol = Annotated[float, Option(help="The integration error allowed, in standard errors.")]
Seed = Annotated[int, Option(help="Seeds the random nodes.")]
Cov = Annotated[str, Option(help="hessian, opg, sandwich or cluster.")]
Cluster = Annotated[str | None, Option(help="The column of clusters for standard errors.")]
Starts = Annotated[int, Option(help="How many starting points to try.")]
Output = Annotated[Path | None, Option(help="Save the result here, as JSON.")]
Encoding = Annotated[str | None, Option(help="The file's encoding, if it is not Unicode or Windows-1252.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, '.' or ',', if the file leaves it open.")]
Sheet = Annotated[str | None, Option(help="The Excel sheet, if several have the columns.")]
Fix = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter at this value. Repeatable.")
]
Tie = Annotated[
    list[str] | None, Option(metavar="NAME,NAME", help="Make two or more parameters equal. Repeatable.")
]
