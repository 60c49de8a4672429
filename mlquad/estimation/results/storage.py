"""The JSON form of a fit. docs/command-line.md describes the format."""

import json
import math
import os
import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from mlquad import __version__
from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.support import checks
from mlquad.support.files import write_atomically

FORMAT = "mlquad-fit"
# Version 2 adds `free_parameters`. A reader of version 1 would count all names, and so misread the AIC.
# It also allows an `nobs` that is not whole.
LATEST_VERSION = 2
# Room for the covariance of about 3,000 parameters.
MAX_BYTES = 2**28
# A fit has about four levels, and Python's parser recurses once for each.
MAX_DEPTH = 100
_STATISTICS = ("llf", "llf_error", "objective", "j_statistic", "j_df", "j_pvalue")
_AS_THEY_ARE = ("converged", "evaluations", "nobs", "seed", "specification", "notes")


def plain(value: Any) -> Any:
    """A copy in JSON's types. JSON has no NaN or infinity, so they become null and the strings "inf", "-inf"."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def write(path: str | PathLike[str], record: dict[str, Any]) -> None:
    names = list(record["names"])
    covariance = record["covariance"]
    by_name = {
        "params": record["params"],
        "bse": standard_errors(covariance),
        "integration_error": record["integration_error"],
    }
    # The oldest version that holds the fit is written, so that as many readers as possible can open it.
    needs_version_2 = record["free_parameters"] != len(names) or not isinstance(record["nobs"], int)
    document: dict[str, Any] = {
        "format": FORMAT,
        "format_version": 2 if needs_version_2 else 1,
        "mlquad_version": __version__,
        "names": names,
    }
    document |= {key: dict(zip(names, values, strict=True)) for key, values in by_name.items()}
    document |= {"covariance": covariance} | {key: record["statistics"].get(key) for key in _STATISTICS}
    document |= {key: record[key] for key in _AS_THEY_ARE}
    if needs_version_2:
        document["free_parameters"] = record["free_parameters"]
    text = json.dumps(plain(document), indent=1, allow_nan=False) + "\n"
    write_atomically(path, text)
    if len(text) > MAX_BYTES:  # Other programs can still read it, so it is written all the same.
        warnings.warn(
            f"{path} has {len(text):,} bytes, but load_fit reads at most {MAX_BYTES:,}", stacklevel=3
        )


def _parsed(path: str | PathLike[str]) -> Any:
    with open(os.fspath(path), "rb") as file:
        checks.at_most(f"the size of {path} in bytes", os.fstat(file.fileno()).st_size, MAX_BYTES)
        content = file.read(MAX_BYTES + 1)  # A pipe tells no size, and may never end.
    checks.at_most(f"the number of bytes read so far from {path}", len(content), MAX_BYTES)
    try:
        # json detects a byte-order mark and UTF-16.
        text = content.decode(json.detect_encoding(content))
        depth = _depth(text)
        if depth <= MAX_DEPTH:
            return json.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} is not a saved fit: it is not valid JSON ({error})") from None
    raise ValueError(
        f"{path} is not a saved fit: its nesting depth reaches {depth:,}, but the limit is {MAX_DEPTH}"
    )


def _depth(text: str) -> int:
    """How deeply the brackets outside strings nest. Counting stops soon after the limit is passed."""
    unescaped = text.encode().replace(b"\\\\", b"").replace(b'\\"', b"")
    others = bytes(set(range(256)) - set(b'"[{]}'))
    # A quote becomes 0, an opening bracket 1 and a closing one -1.
    steps = np.frombuffer(unescaped.translate(bytes.maketrans(b'"[{]}', b"\0\1\1\xff\xff"), others), np.int8)
    brackets = steps[~np.logical_xor.accumulate(steps == 0)]
    depth = deepest = 0
    for start in range(0, len(brackets), 2**20):  # In pieces, since a running sum takes 8 bytes a bracket.
        depths = depth + np.cumsum(brackets[start : start + 2**20])
        depth, deepest = depths[-1], max(deepest, int(depths.max()))
        if deepest > MAX_DEPTH:
            break
    return deepest


def read(path: str | PathLike[str]) -> dict[str, Any]:
    document = _parsed(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved fit: it lacks "format": "{FORMAT}"')
    if not isinstance(document.get("format_version"), int | float):
        raise ValueError(f"{path} is damaged: format_version must be a number")
    if document["format_version"] not in range(1, LATEST_VERSION + 1):
        raise ValueError(
            f"{path} has format version {document['format_version']}, but this mlquad reads versions up to "
            f"{LATEST_VERSION}; upgrade mlquad"
        )
    try:
        names = document["names"]
        record = {
            key: np.array([document[key][name] for name in names], dtype=float)
            for key in ("params", "integration_error")
        }
        if not np.isfinite(record["params"]).all():
            raise ValueError("params must all be finite numbers")
        statistics = {key: value for key in _STATISTICS if (value := document[key]) is not None}
        covariance = np.array(document["covariance"], dtype=float).reshape(len(names), len(names))
        kept = {key: document[key] for key in _AS_THEY_ARE}
        statistics = {
            key: value if isinstance(value, int) else float(value) for key, value in statistics.items()
        }
        for key in ("evaluations", "seed", "nobs"):  # Another program may have turned 3 into 3.0.
            if isinstance(kept[key], float) and kept[key].is_integer() and kept[key] < 2**53:
                kept[key] = int(kept[key])
        if not all(isinstance(kept[key], int) for key in ("converged", "evaluations", "seed")):
            raise TypeError("converged, evaluations and seed must be whole numbers")
        checks.positive("nobs", kept["nobs"])
        if "model" not in kept["specification"]:
            raise KeyError("model")
        kept["free_parameters"] = (
            document["free_parameters"] if document["format_version"] > 1 else len(names)
        )
        if kept["free_parameters"] not in range(len(names) + 1):
            raise ValueError(f"free_parameters must be a whole number from 0 to {len(names)}")
    except KeyError as error:
        raise ValueError(f"{path} is damaged: the entry {error} is missing") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return record | kept | {"names": names, "covariance": covariance, "statistics": statistics}
