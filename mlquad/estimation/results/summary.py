"""A fit as text."""

import math
import textwrap
from typing import Any

_COLUMNS = ("estimate", "std. error", "integ. error", "z", "P>|z|", "[0.025", "0.975]")


class Summary(str):
    """Text that a notebook or the prompt shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def summarise(fit: Any) -> Summary:
    specification = fit.specification
    facts = {
        "Observations": f"{fit.nobs:,}"
        + (f" in {specification['units']}" if "units" in specification else ""),
        "Integration": f"{specification['integration']}; {fit.evaluations:,} evaluations",
        "Covariance": specification["cov"],
        "Converged": "yes" if fit.converged else "NO",
    }
    if not math.isnan(fit.llf):
        error = f" +/- {fit.llf_error:.2g}" if fit.llf_error > 0 else ""
        facts["Log-likelihood"] = f"{fit.llf:.4f}{error}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}"
    if not math.isnan(fit.objective):
        facts["GMM objective"] = f"{fit.objective:.6g} ({specification['weighting']})"
    if fit.j_df > 0:
        facts["J test"] = f"{fit.j_statistic:.4g} on {fit.j_df} degrees of freedom, p = {fit.j_pvalue:.3f}"

    width = max(map(len, fit.params.index))
    layouts = ("{:12.5g}", "{:12.4g}", "{:14.2g}", "{:9.2f}", "{:8.3f}", "{:11.4g}", "{:11.4g}")
    header = " " * width + "".join(
        name.rjust(len(layout.format(0))) for name, layout in zip(_COLUMNS, layouts, strict=True)
    )
    intervals = fit.conf_int()
    columns = fit.params, fit.bse, fit.integration_error, fit.tvalues, fit.pvalues, intervals[0], intervals[1]
    rows = [
        name.ljust(width) + "".join(layouts).format(*row)
        for name, *row in zip(fit.params.index, *columns, strict=True)
    ]
    title = specification["model"] + (f": {specification['formula']}" if "formula" in specification else "")
    notes = ["integ. error: a 95% bound on the integration error left in each estimate.", *fit.notes]
    rule = "-" * len(header)
    return Summary(
        "\n".join(
            [title, *(f"{name + ':':<16}{fact}" for name, fact in facts.items()), rule, header, *rows, rule]
            + [textwrap.fill(note, len(header), subsequent_indent="  ") for note in notes]
        )
    )
