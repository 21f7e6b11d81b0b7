"""Whether a name, in a user's file, speaks of users or of stations."""

import re

_WORDS = {
    "users": {"u", "ue", "ues", "user", "users", "ms", "ut", "terminal", "terminals", "rx", "k"},
    "stations": {"ap", "aps", "bs", "station", "stations", "site", "sites", "rrh", "ru", "tx", "l"},
}
_POWERS = {"p", "power", "pwr", "level", "rss", "rssi", "rsrp", "db", "dbm"}


def role_of(name: str) -> str | None:
    """The role in a name such as APpositions, ue_pos or "AP 3"; None if it has both or neither."""
    spaced = re.sub(r"(APs?|UEs?|BSs?)(?=[a-z]{2}|[A-Z]|\b|_|\d)", r" \1 ", name[:100])
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", spaced)}
    words |= {word[:2] for word in words if word[2:] in ("pos", "positions", "loc", "locations")}
    if words & _POWERS:  # P_RX is a received power, and no receiver
        words -= {"rx", "tx"}
    found = [role for role, known in _WORDS.items() if words & known]
    return found[0] if len(found) == 1 else None
