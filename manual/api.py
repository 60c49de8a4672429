"""The API reference, from the docstrings."""

import inspect
import re
import textwrap

import mlquad as mq
from mlquad.estimation.user_fit import UserFit
from mlquad.models.blp.results import BLPFit
from mlquad.models.glmm.results import GLMMFit
from mlquad.models.logit.results import MixedLogitFit
from mlquad.models.probit.results import ProbitFit

FITS = {
    "The fit of BLP": BLPFit,
    "The fit of GLMM": GLMMFit,
    "The fit of MixedLogit": MixedLogitFit,
    "The fit of MultinomialProbit": ProbitFit,
    "The fit of maximum_likelihood": UserFit,
}
# The other classes' methods are those of Rule, or private.
WITH_METHODS = ("BLP", "Fit", "GLMM", "MixedLogit", "MultinomialProbit", "Quadrature", "Rule")


def _signature(name, function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return ""
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return (
        f"```python\n{textwrap.fill(f'{name}{inspect.Signature(bare)}', 90, subsequent_indent='    ')}\n```\n"
    )


def _prose(value):
    """Examples become code, and outside code a star or a bracket is no markup."""
    paragraphs = []
    for paragraph in (inspect.getdoc(value) or "").split("\n\n"):
        if paragraph.startswith(">>>"):
            paragraphs.append(f"```pycon\n{paragraph}\n```")
        else:
            paragraphs.append(
                re.sub(r"(`[^`]*`)|([*_\[\]])", lambda found: found[1] or f"\\{found[2]}", paragraph)
            )
    return "\n\n".join(paragraphs) + "\n"


def _methods(owner, inherited=object):
    for name, method in inspect.getmembers(owner, inspect.isfunction):
        if not name.startswith("_") and not hasattr(inherited, name) and inspect.getdoc(method):
            yield f"**`{name}`**\n\n{_signature(name, method)}\n{_prose(method)}"


def page():
    parts = ["# API\n\nExamples assume `import mlquad as mq` and `import numpy as np`.\n"]
    public = {name: getattr(mq, name) for name in sorted(mq.__all__, key=str.lower) if name != "problems"}
    for name, value in public.items():
        is_built = name not in ("AccuracyWarning", "Fit", "Result", "Rule")
        parts.append(f"## {name}\n\n{_signature(name, value) * is_built}\n{_prose(value)}")
        parts += _methods(value) if name in WITH_METHODS else []
    for title, fit in FITS.items():
        parts += [f"## {title}\n", *_methods(fit, mq.Fit)]
    parts.append("## problems\n")
    for name in mq.problems.__all__:
        problem = getattr(mq.problems, name)
        parts.append(f"**`{name}`**\n\n{_signature(name, problem)}\n{_prose(problem)}")
    return "\n".join(parts)
