"""A fit as text."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

# Each column's heading, width and format.
_COLUMNS = (
    ("estimate", 12, ".5g"),
    ("std. error", 12, ".4g"),
    ("integ. error", 14, ".2g"),
    ("z", 9, ".2f"),
    ("P>|z|", 8, ".3f"),
    ("[0.025", 11, ".4g"),
    ("0.975]", 11, ".4g"),
)


class Summary(str):
    """Text that a notebook or the prompt shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def summarise(fit: Any) -> Summary:
    specification = fit.specification
    title = specification["model"]
    if "formula" in specification:
        title += f": {specification['formula']}"
    facts = [f"{name + ':':<16}{fact}" for name, fact in _facts(fit).items()]
    header, *rows = _table(fit)
    rule = "-" * len(header)
    notes = ["integ. error: a 95% bound on the integration error left in each estimate.", *fit.notes]
    wrapped = [textwrap.fill(note, len(header), subsequent_indent="  ") for note in notes]
    return Summary("\n".join([title, *facts, rule, header, *rows, rule, *wrapped]))


def _facts(fit: Any) -> dict[str, str]:
    specification = fit.specification
    units = f" in {specification['units']}" if "units" in specification else ""
    facts = {
        "Observations": f"{fit.nobs:,.12g}{units}",
        "Integration": f"{specification['integration']}; {fit.evaluations:,} evaluations",
        "Covariance": specification["cov"],
        "Converged": "yes" if fit.converged else "NO",
    }
    if not math.isnan(fit.llf):
        error = f" +/- {fit.llf_error:.2g}" if fit.llf_error > 0 else ""
        facts["Log-likelihood"] = f"{fit.llf:.4f}{error}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}"
    if not math.isnan(fit.prsquared):
        facts["Equal shares"] = f"{fit.llnull:.4f}, so rho-squared is {fit.prsquared:.4f}"
    if not math.isnan(fit.objective):
        facts["GMM objective"] = f"{fit.objective:.6g} ({specification['weighting']})"
    if fit.j_df > 0:
        facts["J test"] = f"{fit.j_statistic:.4g} on {fit.j_df} degrees of freedom, p = {fit.j_pvalue:.3f}"
    return facts


def _table(fit: Any) -> list[str]:
    name_width = max(map(len, fit.params.index))
    fixed = fit.specification.get("fixed", {})
    intervals = fit.conf_int()
    columns = fit.params, fit.bse, fit.integration_error, fit.tvalues, fit.pvalues, intervals[0], intervals[1]

    def line(name: str, cells: Sequence[str]) -> str:
        # The blank keeps a number that outgrows its column apart from its neighbour.
        padded = [f" {cell}".rjust(width) for cell, (_, width, _) in zip(cells, _COLUMNS, strict=False)]
        return name.ljust(name_width) + "".join(padded)

    lines = [line("", [heading for heading, _, _ in _COLUMNS])]
    for name, *row in zip(fit.params.index, *columns, strict=True):
        cells = [format(value, layout) for value, (_, _, layout) in zip(row, _COLUMNS, strict=True)]
        lines.append(line(name, [cells[0], "fixed"] if name in fixed else cells))
    return lines
