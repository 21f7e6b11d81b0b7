"""What stands in a store's identity for the user's files and functions."""

import hashlib
import itertools
import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pipeline._config import own
from pipeline._config.environment import concealed
from pipeline._study.study import Study
from sere import Network

PATHLOSS, CLUSTERING = "pathloss (the function's values)", "clustering (the function's labels)"
CODE, KEYWORD, FILE = "the function's code", "the keyword", "the file"
SCHEMES, METRIC = "sweep.scheme", "the metric"
MOST_PROBES = 32
NO_PLAIN_VALUE = "(its default)"
_UNDER_THIS_PYTHON = f"under Python {sys.version_info.major}.{sys.version_info.minor}"

Cases = dict[str, Any]
"""A digest for each case that was tried. Two stores must agree on the cases that both have."""


def of_array(name: str, values: Any) -> str:
    """A digest that ignores the last bits, since those differ between machines."""
    digest = hashlib.sha256()
    if name == "correlation":
        values = np.ascontiguousarray(values).view(float)
    for row in np.atleast_2d(values.T if name.endswith("_m") else values):
        if name in ("gains", "setups"):
            mantissa, exponent = np.frexp(row)
            row = np.round(mantissa, 7) + 2 * exponent
        digest.update(
            (np.round(row, 4 if name.endswith("_m") else 7) + 0.0).astype("<f8").tobytes()
        )
    return f"digest {digest.hexdigest()[:12]}, shape {list(np.shape(values))}"


def of_text(value: Any) -> str:
    return f"digest {hashlib.sha256(repr(value).encode()).hexdigest()[:12]}"


def of_references(study: Study) -> dict[str, str]:
    """By key, for the texts that come from the environment."""
    keys = study.config.references.keys() & study.plain.keys()
    return {key: of_text(study.plain[key]) for key in keys}


def spelled(values: dict[str, Any]) -> str:
    keys = (key for key in values if key.startswith("pathloss.") and not key.endswith("_"))
    return json.dumps({key: values[key] for key in sorted(keys)})


def of_functions(study: Study, stored: dict[str, Any]) -> dict[str, Cases]:
    """The digests of a study's functions. A path loss is also tried with the keys in `stored`."""
    keywords = dict(_keywords(study))
    found = {
        PATHLOSS: _of_pathloss(study, stored) if study.has_own_pathloss else {},
        CLUSTERING: {
            name: _tried("labels", _labels, study, name) for name in study.own_clusterings
        },
        CODE: {f"{name} {_UNDER_THIS_PYTHON}": one for name, one in study.digests.items()},
        KEYWORD: keywords,
        FILE: dict(_files(study, keywords)),
        METRIC: study.config.named_metrics,
    }
    return {key: cases for key, cases in found.items() if cases}


def key_of(keyword_case: str) -> str:
    return keyword_case.partition(" of ")[0]


def function_of(case: str) -> str:
    """The name of the function that a case of `CODE` or `KEYWORD` is about."""
    return case.rpartition(" of ")[2].partition(" ")[0]


def _keywords(study: Study) -> Iterator[tuple[str, Any]]:
    """Only those that a function takes, so that a later function may bring its own."""
    uses = ((one, used) for one in study.variants for used in own.used(one.config, study.functions))
    shown = study.plain | of_references(study)
    for variant, function in uses:
        name, taken = function.name, own.keywords_of(function, study.plain | study.config.swept)
        for key, default in taken.items():
            is_plain = isinstance(default, bool | int | float | str | None) and default == default
            value = shown.get(key, default if is_plain else NO_PLAIN_VALUE)
            if key not in study.config.swept | variant.scheme:
                yield f"{key} of {name}", value
        yield f"names of {name}", sorted(taken)  # under **keywords, a new one is no new code


def _files(study: Study, keywords: Cases) -> Iterator[tuple[str, str]]:
    """A keyword may name a file, such as a model's weights."""
    given = list(keywords.values())
    for one in study.variants:
        keys = (key for key in one.plain | one.config.swept if key.startswith(own.PREFIX))
        given += [value for key in keys for value in one.values_of(key)]
    for text in {value for value in given if isinstance(value, str)}:
        with suppress(OSError, ValueError):
            if Path(text).is_file():
                with open(text, "rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()[:12]
                    yield concealed(study.config, text), f"digest {digest}"


def _tried(name: str, call: Any, *arguments: Any) -> str:
    try:
        return of_array(name, call(*arguments))
    except Exception as error:  # it need not suit a case that the study does not have
        return f"raises {type(error).__name__}"


def _labels(study: Study, name: str) -> Any:
    net = Network.random(4, 3, 40, shadowing_db=4, clustering=study.functions[name])
    return np.concatenate([net.user_subnetwork, net.station_subnetwork])


def _of_pathloss(study: Study, stored: dict[str, Any]) -> Cases:
    hidden = of_references(study)

    def gains(case: str) -> Any:
        keys = json.loads(case) | {key: study.plain[key] for key in hidden}
        return study.pathloss(keys)(np.geomspace(1, 1e5, 101)[None])  # type: ignore[misc]

    swept = {key: values for key, values in study.config.swept.items() if "pathloss." in key}
    combinations = itertools.islice(itertools.product(*swept.values()), MOST_PROBES)
    cases = [
        spelled(variant.plain | hidden | dict(zip(swept, labels, strict=True)))
        for labels in combinations
        for variant in study.variants
    ]
    return {case: _tried("gains", gains, case) for case in (*stored.get(PATHLOSS, ()), *cases)}
