"""Whether a user's network could exist. A misread file seldom gives one that could."""

import numpy as np

from sere._nodes.deployment import Deployment
from sere._propagation.gains import GainSource
from sere._types import Array, Positions

_OVER_THE_NOISE_W = 1e-6  # no receiver is so noisy, so such a noise says that gains are SNRs
_STRONGEST_DB, _WEAKEST_DB, _WEAKEST_SNR_DB = -20.0, -170.0, -50.0
_LOWEST_DB = -400.0
_FLAT_DB, _FEWEST_LINKS = 3.0, 6
_HIGHEST_MAST_M, _MOST_USERS_AN_ANTENNA = 200.0, 20
_MOST_LINKS = 2**20
_OTHER_UNITS = (
    "gains_unit has loss_db for path losses, db_over_noise and snr for gains over the noise, and "
    "dbm for received powers"
)


def impossible_levels(levels_db: Array, is_in_db: bool) -> tuple[Array, str]:
    """Which of a file's values no link can have, and why. A level of -inf means no path."""
    is_low = np.isfinite(levels_db) & (levels_db < _LOWEST_DB) & is_in_db
    is_high, is_heard = levels_db >= 0, levels_db > -np.inf
    others = levels_db[is_heard & ~is_high]
    if (is_no_number := ~(levels_db < 1000)).any():
        return is_no_number, "is no gain"
    if len(np.unique(levels_db[is_low])) > 1:  # a single such value is a floor, and does no harm
        return is_low, f"would be a gain under {_LOWEST_DB:.0f} dB"
    if len(others) and others.max() < _STRONGEST_DB and is_high.any():
        return is_high, "would be a gain over 0 dB, far above all others"
    if is_in_db and is_high.sum() > len(others):
        return is_high, f"would be a gain over 0 dB, as would most others ({_OTHER_UNITS})"
    return np.zeros(levels_db.shape, bool), ""


def are_above_the_sea(heights_m: Array) -> bool:
    """Whether even the lowest is higher than masts are."""
    return bool(heights_m.min() > _HIGHEST_MAST_M)


def some_gains(source: GainSource, K: int, stations: int) -> Array:
    """(user, station); in a large network, of evenly spread users."""
    users = np.arange(0, K, -(-K * stations // _MOST_LINKS))
    return np.asarray(source.block(users, np.arange(stations), np.float64) * source.reference)


def typical_db(gains: Array) -> float:
    """The median of the users' strongest gains, among those who have any. Stations come last."""
    strongest = gains.max(axis=-1)
    reached = strongest[strongest > 0]
    return float(10 * np.log10(np.median(reached))) if len(reached) else -np.inf


def doubts_about(nodes: Deployment, gains: GainSource, noise_w: float) -> list[str]:
    """Each names the likely cause, and the key that mends it."""
    found, K, antennas = [], nodes.K or 0, int(nodes.antennas.sum())
    if nodes.gains is None:
        found.append(_of_positions(nodes, gains))
    elif not nodes.has_own_channels:  # those are judged once the noise is known
        found.append(
            _of_gains(nodes.gains[None] if nodes.setups is None else nodes.setups, noise_w)
        )
    if nodes.station_heights_m is not None and are_above_the_sea(nodes.station_heights_m):
        found.append(
            f"the lowest station is {nodes.station_heights_m.min():.0f} m high; heights must count "
            "from the ground, not from the sea"
        )
    if _MOST_USERS_AN_ANTENNA * antennas < K:
        found.append(
            f"{K:,} users are served at once by {antennas:,} antennas; if they are the places "
            "where a user may be, draw some of them by K"
        )
    return list(filter(None, found))


def doubts_about_the_noise(typical_db: float, noise_w: float, has_own_channels: bool) -> list[str]:
    typical = f"a typical user's strongest gain is {typical_db:.0f} dB"
    snr_db = typical_db - 10 * np.log10(noise_w)
    if has_own_channels and typical_db > _STRONGEST_DB and noise_w < _OVER_THE_NOISE_W:
        return [
            f"in your channels {typical}, as if they had no path loss, but the noise is "
            f"{noise_w:.2g} W; channels of about unit variance need a noise of their own, such as "
            "noise_w=0.1 or, in a sweep, sweep.snr_db=10"
        ]
    if snr_db >= _WEAKEST_SNR_DB:
        return []
    if typical_db < _WEAKEST_DB:  # of gains and positions, `doubts_about` has said that
        cause = f"in your channels {typical}, which no receiver could hear; are they amplitudes?"
        return [cause] if has_own_channels else []
    return [
        f"the users lie far under the noise of {10 * np.log10(noise_w) + 30:.0f} dBm: {typical}, "
        f"so one watt gives an SNR of {snr_db:.0f} dB. Real gains need a real noise, such as "
        "noise_dbm=-94; sweep.snr_db is the power sent over the noise, and not the power received"
    ]


def _of_gains(setups: Array, noise_w: float) -> str | None:
    typical = f"a typical user's strongest gain is {typical_db(setups):.0f} dB"
    if typical_db(setups) < min(_WEAKEST_DB, _WEAKEST_SNR_DB + 10 * np.log10(noise_w)):
        return f"{typical}, which no receiver could hear; is gains_unit right?"
    if noise_w >= _OVER_THE_NOISE_W:
        return None
    if setups.max() > 1:
        setup, user, station = np.unravel_index(setups.argmax(), setups.shape)
        place = f"user {user} and station {station}" + f" of setup {setup}" * (len(setups) > 1)
        return (
            f"{(setups > 1).sum():,} of {setups.size:,} gains exceed 0 dB, as if more were "
            f"received than sent. The largest is {10 * np.log10(setups.max()):.0f} dB, at {place}; "
            f"see gains_columns and gains_missing, and {_OTHER_UNITS}"
        )
    if typical_db(setups) > _STRONGEST_DB:
        return f"{typical}, which no real network has; {_OTHER_UNITS}"
    return None


def _of_positions(nodes: Deployment, source: GainSource) -> str | None:
    assert nodes.positions
    gains, points = some_gains(source, *map(len, nodes.positions)), np.vstack(nodes.positions)
    width, height = np.ptp(points, axis=0)
    spans = f"the network spans {width:,.0f} x {height:,.0f} m"
    if typical_db(gains) < _WEAKEST_DB:
        return (
            f"{spans}, and a typical user's strongest gain is {typical_db(gains):.0f} dB, which no "
            "receiver could hear; give x and y in metres, or their crs, or choose an area with near"
        )
    mast_m = np.max(source.heights.stations_m) - np.min(source.heights.users_m)
    # All gains are alike, or all nodes would stand at the foot of one mast.
    is_flat = gains.max() < gains.min() * 10 ** (_FLAT_DB / 10) or max(width, height) < mast_m
    is_flat &= gains.size >= _FEWEST_LINKS
    if nodes.may_lack_units and (is_flat or _look_like_degrees(points)):
        return (
            f"{spans} if x and y are metres, but they may be degrees or kilometres; for degrees "
            "set crs to EPSG:4326, and for metres head the columns x_m and y_m"
        )
    return None


def _look_like_degrees(points: Positions) -> bool:
    """A room or a hall has its origin close by. A country is far from where the degrees are 0."""
    low, high, largest = points.min(axis=0), points.max(axis=0), np.abs(points).max(axis=0)
    from_the_origin = np.hypot(*np.clip(0, low, high))
    return bool(largest.min() <= 90 and largest.max() <= 180 and from_the_origin > max(high - low))
