"""Whether a user's network could exist. A misread file seldom gives one that could."""

import numpy as np

from sere._nodes.deployment import Deployment
from sere._propagation.gains import GainSource
from sere._types import Array, Positions, Vector

_OVER_THE_NOISE_W = 1e-6  # no receiver is so noisy, so such a noise says that gains are SNRs
_STRONGEST_DB, _WEAKEST_DB, _WEAKEST_SNR_DB = -20.0, -170.0, -50.0
_FLAT_DB, _FEWEST_LINKS = 3.0, 6
_MOST_LINKS = 2**20
_OTHER_UNITS = (
    "for path losses in dB set gains_unit to loss_db; for gains over the noise, to db_over_noise "
    "or, if they are linear, to snr (or give noise_w=1)"
)


def doubts_about(nodes: Deployment, gains: GainSource, noise_w: float) -> list[str]:
    """Each names the likely cause, and the key that mends it."""
    if nodes.has_own_channels:  # `doubts_about_channels` judges those, once the noise is known
        return []
    if nodes.gains is not None:
        found = _of_gains(nodes.gains[None] if nodes.setups is None else nodes.setups, noise_w)
    else:
        assert nodes.positions
        found = _of_positions(nodes, nodes.positions, gains, noise_w)
    return [found] if found else []


def doubts_about_channels(gains: Vector, noise_w: float) -> list[str]:
    found, typical_db = [], _typical_db(gains.max(axis=1))
    typical = f"in your channels a typical user's strongest gain is {typical_db:.0f} dB"
    if typical_db > _STRONGEST_DB and noise_w < _OVER_THE_NOISE_W:
        found.append(
            f"{typical}, as if they had no path loss, but the noise is {noise_w:.2g} W; channels "
            "of about unit variance need a noise of their own, such as noise_w=0.1 or, in a "
            "sweep, sweep.snr_db=10"
        )
    elif _is_too_weak(typical_db, noise_w):
        found.append(f"{typical}, which no receiver could hear; are they amplitudes, not powers?")
    return found


def _typical_db(strongest: Vector) -> float:
    """Of each user's strongest link, among the users that have one."""
    reached = strongest[strongest > 0]
    return float(10 * np.log10(np.median(reached))) if len(reached) else -np.inf


def _is_too_weak(typical_db: float, noise_w: float) -> bool:
    return typical_db < _WEAKEST_DB and typical_db - 10 * np.log10(noise_w) < _WEAKEST_SNR_DB


def _of_gains(setups: Array, noise_w: float) -> str | None:
    strongest = setups.max(axis=2)
    typical_db = _typical_db(strongest.ravel())
    typical = f"a typical user's strongest gain is {typical_db:.0f} dB"
    if _is_too_weak(typical_db, noise_w):
        return f"{typical}, which no receiver could hear; is gains_unit right?"
    if noise_w >= _OVER_THE_NOISE_W:
        return None
    if strongest.max() > 1:
        setup, user = np.unravel_index(strongest.argmax(), strongest.shape)
        row = setups[setup, user]
        place = f"user {user} and station {row.argmax()}"
        place += f" of setup {setup}" if len(setups) > 1 else ""
        cause = (
            _OTHER_UNITS
            if typical_db > _STRONGEST_DB
            else ("mend those values, or set gains_missing if they mean no path")
        )
        return (
            f"{(setups > 1).sum():,} of {setups.size:,} gains exceed 0 dB, as if more were "
            f"received than sent. The largest is {10 * np.log10(row.max()):.0f} dB, at {place}; "
            f"{cause}"
        )
    if typical_db > _STRONGEST_DB:
        return f"{typical}, which no real network has; {_OTHER_UNITS}"
    return None


def _of_positions(
    nodes: Deployment, positions: tuple[Positions, Positions], source: GainSource, noise_w: float
) -> str | None:
    users, stations = (np.arange(len(points)) for points in positions)
    step = -(-len(users) * len(stations) // _MOST_LINKS)
    gains = source.block(users[::step], stations, np.float64) * source.reference
    points = np.vstack(positions)
    width, height = np.ptp(points, axis=0)
    spans = f"the network spans {width:,.0f} x {height:,.0f} m"
    typical_db = _typical_db(gains.max(axis=1))
    if _is_too_weak(typical_db, noise_w):
        return (
            f"{spans}, and a typical user's strongest gain is {typical_db:.0f} dB, which no "
            "receiver could hear; give x and y in metres, or their crs, or choose an area with near"
        )
    is_flat = gains.max() < gains.min() * 10 ** (_FLAT_DB / 10)
    # Or all would stand at the foot of one mast.
    is_flat |= max(width, height) < np.max(source.heights.stations_m) - np.min(
        source.heights.users_m
    )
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
