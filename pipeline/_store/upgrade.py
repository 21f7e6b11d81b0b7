"""What an older release wrote into a store or its saved request, in today's keys."""

import json
from typing import Any

POWER_CONTROL = "power_control_version"
"""A key that no longer exists."""
FIRST_RELEASE = "0.1.0"
"""The version of every release up to format 4."""
_HIGH_USERS, _HIGH_USER_M = "pathloss.high_user_terms", 13
_SCHEMES, _SHADOWING = "sweep.scheme", "network.shadowing_db"


def release_of(attrs: dict[Any, Any]) -> str:
    """The latest one that has run the store, and so vouches for its numbers."""
    return str(json.loads(attrs.get("versions", "{}")).get("sere", FIRST_RELEASE))


def _values(attrs: dict[Any, Any], key: str) -> list[Any]:
    """All that a key has in the store's cells."""
    physics, layout = json.loads(attrs["physics"]), json.loads(attrs["layout"])
    swept = layout["axes"].get(key.replace(".", "_"), [])
    holders = physics, *physics.get(_SCHEMES, {}).values()
    return [*swept, *(keys[key] for keys in holders if key in keys)]


def _lacks_high_user_terms(attrs: dict[Any, Any]) -> bool:
    is_uma = _values(attrs, "pathloss._target_") == ["sere.pathloss.UMa"]
    is_high = is_uma and max(_values(attrs, "pathloss.user_height_m"), default=0) > _HIGH_USER_M
    return is_high and not _values(attrs, _HIGH_USERS)


def added_its_shadowing(attrs: dict[Any, Any]) -> bool:
    """Whether its `network.shadowing_db` came on top of the law's own, which it now replaces."""
    is_standard = str(_values(attrs, "pathloss._target_")[0]).startswith("sere.pathloss.")
    has_its_own = is_standard and any(_values(attrs, "pathloss.shadowing"))
    return has_its_own and release_of(attrs) == FIRST_RELEASE


def _without_retired_keys(keys: Any) -> Any:
    """At any depth, since it may also be an axis or stand in a scheme."""
    if not isinstance(keys, dict):
        return keys
    return {key: _without_retired_keys(one) for key, one in keys.items() if key != POWER_CONTROL}


def physics_of(attrs: dict[Any, Any]) -> dict[str, Any]:
    physics: dict[str, Any] = _without_retired_keys(json.loads(attrs["physics"]))
    if _lacks_high_user_terms(attrs):
        physics[_HIGH_USERS] = False
    if physics.get(_SHADOWING) == 0 and added_its_shadowing(attrs):
        physics[_SHADOWING] = None
    return physics


def config_of(attrs: dict[Any, Any], saved: dict[str, Any] | None = None) -> dict[str, Any]:
    """The store's latest request; or one that was `saved` beside it."""
    config: dict[str, Any] = _without_retired_keys(saved or json.loads(attrs["config"]))
    if _lacks_high_user_terms(attrs) and isinstance(config.get("pathloss"), dict):
        config["pathloss"].setdefault("high_user_terms", False)
    network = config.get("network")
    is_unshadowed = isinstance(network, dict) and network.get("shadowing_db") == 0
    if is_unshadowed and release_of(attrs) == FIRST_RELEASE:
        config["network"]["shadowing_db"] = None
    return config
