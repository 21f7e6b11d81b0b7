"""Where a release changed a number, an older store keeps the former formula by a key of its own.

So it resumes and extends with values of one kind.
"""

import json
from typing import Any

_KEY, _HIGH_USER_M = "pathloss.high_user_terms", 13


def former_behaviour(attrs: dict[Any, Any]) -> dict[str, Any]:
    """The keys that a store with these attributes has without naming them."""
    physics, layout = json.loads(attrs["physics"]), json.loads(attrs["layout"])
    if physics.get("pathloss._target_") != "sere.pathloss.UMa" or _KEY in {
        *physics,
        *layout["keys"],
    }:
        return {}
    heights = layout["axes"].get("pathloss_user_height_m") or [
        physics.get("pathloss.user_height_m", 0)
    ]
    return {_KEY: False} if max(heights) > _HIGH_USER_M else {}


def with_former_behaviour(config: dict[str, Any], attrs: dict[Any, Any]) -> dict[str, Any]:
    """A request that was saved with that store, with those keys where it lacks them."""
    for key, value in former_behaviour(attrs).items():
        section, _, name = key.partition(".")
        if isinstance(config.get(section), dict):
            config = config | {section: {name: value} | config[section]}
    return config
