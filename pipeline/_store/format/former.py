"""Where a release changed a number, an older store keeps the former formula by a key of its own.

So it resumes and extends with values of one kind.
"""

import json
from typing import Any

POWER_CONTROL = "power_control_version"
_HIGH_USERS, _HIGH_USER_M = "pathloss.high_user_terms", 13


def former_behaviour(attrs: dict[Any, Any]) -> dict[str, Any]:
    """The keys that a store with these attributes has without naming them."""
    physics, layout = json.loads(attrs["physics"]), json.loads(attrs["layout"])
    schemes = physics.get("sweep.scheme", {}).values()

    def values(key: str) -> list[Any]:
        swept = layout["axes"].get(key.replace(".", "_"), [])
        return [*swept, *(keys[key] for keys in (physics, *schemes) if key in keys)]

    found: dict[str, Any] = {}
    is_uma = values("pathloss._target_") == ["sere.pathloss.UMa"]
    if is_uma and max(values("pathloss.user_height_m"), default=0) > _HIGH_USER_M:
        found[_HIGH_USERS] = False
    rules = values("allocation")
    if "sum_rate" in rules or ("max_min" in rules and "uplink" in values("link")):
        found[POWER_CONTROL] = 1
    return {key: value for key, value in found.items() if not values(key)}


def with_former_behaviour(config: dict[str, Any], attrs: dict[Any, Any]) -> dict[str, Any]:
    """A request that was saved with that store, with those keys where it lacks them."""
    for key, value in former_behaviour(attrs).items():
        section, _, name = key.rpartition(".")
        if not section:
            config = {key: value} | config
        elif isinstance(config.get(section), dict):
            config = config | {section: {name: value} | config[section]}
    return config
