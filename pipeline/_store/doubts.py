"""A store's warnings in words: those of whole requests, and those of single cells."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

from sere._internal import WarningCode

UNJUDGED = -1
"""The `doubt` of a done cell from before format 3."""


def general_warnings(attrs: Mapping[Any, Any]) -> list[str]:
    return list(json.loads(attrs.get("warnings", "[]")))


def described(attrs: Mapping[Any, Any], counts: Mapping[int, int]) -> list[str]:
    """`counts` are of the done cells, by their `doubt`."""
    total, lines = sum(counts.values()), general_warnings(attrs)
    merged: Counter[int] = Counter()
    for code, count in counts.items():
        merged[code if code == UNJUDGED else WarningCode(code)] += count
    for code, count in merged.most_common():
        if count and code == UNJUDGED:
            lines.append(
                f"{count:,} of {total:,} cells are from a release that kept neither warnings nor "
                "Monte Carlo's bias; a run into a new folder has both"
            )
        elif count and code:
            lines.append(f"in {count:,} of {total:,} cells, {WarningCode(code).text}")
    return lines
