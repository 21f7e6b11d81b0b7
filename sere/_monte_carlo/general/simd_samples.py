"""`WIDTH` consecutive samples at once, one in each lane, for a small network.

Its transmitters are too small for BLAS to pay, and the samples share all but their numbers.
Channels are by (antenna, real or imaginary, user and lane). Scratch matrices are flat: each complex
entry is its real lanes and then its imaginary ones. The samples are those of `channels`.
"""

from typing import NamedTuple

import numpy as np

from sere._model.beams import Beams
from sere._monte_carlo.general.channels import Factors, to_unit
from sere._monte_carlo.general.kernels import Layout
from sere._monte_carlo.samples import Sums
from sere._numerics.jit import aligned_empty, exact_kernel, inlined_kernel, kernel, maximum
from sere._numerics.lanes import WIDTH, Lanes, cast, load, load_half, sqrt, store, total, where
from sere._numerics.random import counter, draw_words, quick_normals_from_words, subkey
from sere._types import Array, Indices, Vector

_COLUMNS_AT_ONCE = 32  # of a Gram matrix's factor: two rows then stay in the first cache


class LaneValues(NamedTuple):
    """The first lanes' own values, as in `Samples`, with x in interleaved parts."""

    x: Vector
    energy: Vector


@inlined_kernel
def _get(matrix: Array, entry: int) -> tuple[Lanes, Lanes]:
    return load(matrix, 2 * WIDTH * entry), load(matrix, 2 * WIDTH * entry + WIDTH)


@inlined_kernel
def _put(matrix: Array, entry: int, real: Lanes, imaginary: Lanes) -> None:
    store(matrix, 2 * WIDTH * entry, real)
    store(matrix, 2 * WIDTH * entry + WIDTH, imaginary)


@inlined_kernel
def _channel(channels: Array, antenna: int, user: int, like: Array) -> tuple[Lanes, Lanes]:
    first, part = 2 * antenna * channels.shape[2] + user * WIDTH, channels.shape[2]
    return cast(load(channels, first), like.dtype), cast(load(channels, first + part), like.dtype)


@inlined_kernel
def _put_channel(channels: Array, antenna: int, user: int, real: Lanes, imaginary: Lanes) -> None:
    first = 2 * antenna * channels.shape[2] + user * WIDTH
    store(channels, first, real)
    store(channels, first + channels.shape[2], imaginary)


@exact_kernel
def _keys_of(key: np.uint64, first: int, count: int) -> Array:
    keys = np.empty(count * WIDTH, np.uint64)
    for lane in range(WIDTH):
        for k in range(count):
            keys[k * WIDTH + lane] = subkey(subkey(key, first + lane), k)
    return keys


@kernel
def _draw_rows(first: int, keys: Array, out: Array) -> None:
    for a in range(len(out)):
        draw_words(counter(first + a), keys, out[a, 0], out[a, 1])
        quick_normals_from_words(out[a, 0], out[a, 1], len(keys))


@kernel
def draw_estimates_first(
    keys: Array,
    first: int,
    pilot: Indices,
    station_of: Indices,
    amplitude: Array,
    deviation: Array,
    known: Array,
    true: Array,
) -> None:
    own_keys = _keys_of(keys[0], first, len(pilot))
    pilot_keys = _keys_of(keys[1], first, maximum(pilot) + 1)
    own = np.empty((1, 2, len(own_keys)), np.float32)
    shared = np.empty((1, 2, len(pilot_keys)), np.float32)
    for j in range(len(station_of)):
        _draw_rows(j, own_keys, own)
        _draw_rows(j, pilot_keys, shared[: min(len(deviation), 1)])
        for k in range(len(pilot)):
            a, (x, y) = amplitude[station_of[j], k], _channel(own, 0, k, known)
            if len(deviation) == 0:
                _put_channel(known, j, k, a * x, a * y)
            else:
                c, (u, v) = deviation[station_of[j], k], _channel(shared, 0, pilot[k], known)
                _put_channel(known, j, k, a * u, a * v)
                _put_channel(true, j, k, a * u + c * x, a * v + c * y)


@inlined_kernel
def _row_times(
    matrices: Array, station: int, a: int, k: int, vectors: Array, column: int, end: int
) -> tuple[Lanes, Lanes]:
    """Row a of user k's matrix, up to `end`, times one column of `vectors`."""
    real = imaginary = cast(0, matrices.dtype)
    for b in range(end):
        c, s = matrices[station, a, b, 0, k], matrices[station, a, b, 1, k]
        x, y = _channel(vectors, b, column, matrices)
        real, imaginary = real + c * x - s * y, imaginary + c * y + s * x
    return real, imaginary


@kernel
def _line_of_sight(of: Factors, station: int, keys: Array, normals: Array, out: Array) -> None:
    """e^(iφ) b for each user, as channels are laid out."""
    if of.has_random_phases:
        _draw_rows(station, keys, normals)
    for k in range(len(of.root_watts)):
        c, s = cast(1, out.dtype), cast(0, out.dtype)
        if of.has_random_phases:
            x, y = _channel(normals, 0, k, out)
            c, s = to_unit(x, y)
        for a in range(len(out)):
            p, q = of.mean[station, a, 0, 0, k], of.mean[station, a, 0, 1, k]
            _put_channel(out, a, k, c * p - s * q, c * q + s * p)


@kernel
def _add_channels(source: Array, scales: Array, first: int, into: Array) -> None:
    """Each user's, times its scale, to the antennas from `first` on."""
    for a in range(len(source)):
        for k in range(len(scales)):
            (x, y), (p, q) = _channel(into, first + a, k, into), _channel(source, a, k, into)
            _put_channel(into, first + a, k, x + p * scales[k], y + q * scales[k])


@kernel
def draw_channels_first(
    keys: Array,
    first: int,
    pilot: Indices,
    station_of: Indices,
    of: Factors,
    known: Array,
    true: Array,
) -> None:
    K, N, pilots = len(pilot), of.channel.shape[1], maximum(pilot) + 1
    own_keys, pilot_keys = _keys_of(keys[0], first, K), _keys_of(keys[1], first, pilots)
    white = np.empty((N, 2, K * WIDTH), np.float32)
    noise = np.empty((N, 2, pilots * WIDTH), np.float32)
    on_pilot = np.zeros(noise.shape, true.dtype)
    phase_keys = _keys_of(keys[2], first, K * (len(of.mean) > 0))
    normals, mean = np.empty((1, 2, K * WIDTH), np.float32), np.empty(white.shape, true.dtype)
    for j in range(0, len(station_of), N):
        _draw_rows(j, own_keys, white)
        if len(of.estimate):
            _draw_rows(j, pilot_keys, noise)
            for place in range(0, noise.size, WIDTH):
                store(on_pilot, place, cast(load(noise, place), true.dtype) * of.deviation)
        for k in range(K):
            for a in range(N):
                real, imaginary = _row_times(of.channel, station_of[j], a, k, white, k, a + 1)
                _put_channel(true, j + a, k, real * of.root_watts[k], imaginary * of.root_watts[k])
                x, y = _channel(on_pilot, a, pilot[k], true)
                _put_channel(on_pilot, a, pilot[k], x + real, y + imaginary)
        if len(of.mean):
            _line_of_sight(of, station_of[j], phase_keys, normals, mean)
            _add_channels(mean, of.root_watts, j, true)
            for k in range(0 if of.is_mean_known else K):
                for a in range(N):
                    x, y = _channel(on_pilot, a, pilot[k], true)
                    real, imaginary = _channel(mean, a, k, true)
                    _put_channel(on_pilot, a, pilot[k], x + real, y + imaginary)
        for k in range(K if len(of.estimate) else 0):
            for a in range(N):
                real, imaginary = _row_times(
                    of.estimate, station_of[j], a, k, on_pilot, pilot[k], N
                )
                _put_channel(known, j + a, k, real, imaginary)
        if of.is_mean_known:
            _add_channels(mean, of.root_watts, j, known)


@inlined_kernel
def _get_half(matrix: Array, entry: int, lane: int) -> tuple[Lanes, Lanes]:
    first = 2 * WIDTH * entry + lane
    return load_half(matrix, first), load_half(matrix, first + WIDTH)


@inlined_kernel
def _put_half(matrix: Array, entry: int, lane: int, real: Lanes, imaginary: Lanes) -> None:
    store(matrix, 2 * WIDTH * entry + lane, real)
    store(matrix, 2 * WIDTH * entry + lane + WIDTH, imaginary)


@kernel
def _gram(X: Array, n: int, m: int, offset: float, G: Array) -> None:
    """The lower part of X Xᴴ + offset for X of (n, m), in blocks of two rows by two.

    A block takes half the lanes at a time, so that its sums stay in AVX2's 16 registers.
    """
    zero = cast(0, X.dtype)
    for a in range(n):
        for b in range(min(a + 2, n)):
            _put(G, a * n + b, zero + offset * (a == b), zero)
    for first in range(0, m, _COLUMNS_AT_ONCE):
        for a in range(0, n, 2):
            for b in range(0, a + 1, 2):
                c, d = min(a + 1, n - 1), min(b + 1, n - 1)  # an odd last row counts twice, alike
                for lane in range(0, WIDTH, WIDTH // 2):
                    ab, ab_i = _get_half(G, a * n + b, lane)
                    ad, ad_i = _get_half(G, a * n + d, lane)
                    cb, cb_i = _get_half(G, c * n + b, lane)
                    cd, cd_i = _get_half(G, c * n + d, lane)
                    for j in range(first, min(first + _COLUMNS_AT_ONCE, m)):
                        p, q = _get_half(X, a * m + j, lane)
                        r, s = _get_half(X, c * m + j, lane)
                        x, y = _get_half(X, b * m + j, lane)
                        ab, ab_i = ab + p * x + q * y, ab_i + q * x - p * y
                        cb, cb_i = cb + r * x + s * y, cb_i + s * x - r * y
                        x, y = _get_half(X, d * m + j, lane)
                        ad, ad_i = ad + p * x + q * y, ad_i + q * x - p * y
                        cd, cd_i = cd + r * x + s * y, cd_i + s * x - r * y
                    _put_half(G, a * n + b, lane, ab, ab_i)
                    _put_half(G, a * n + d, lane, ad, ad_i)
                    _put_half(G, c * n + b, lane, cb, cb_i)
                    _put_half(G, c * n + d, lane, cd, cd_i)


@kernel
def _factorize(G: Array, n: int) -> Lanes:
    """Cholesky's L in place, its diagonal inverted. Returns the most that a pivot shrank."""
    worst = zero = cast(0, G.dtype)
    for a in range(n):
        for b in range(a + 1):
            before, imaginary = _get(G, a * n + b)
            real, more, more_i = before, zero, zero
            for c in range(b):
                (p, q), (x, y) = _get(G, a * n + c), _get(G, b * n + c)
                real = real - p * x
                more = more + q * y
                imaginary = imaginary - q * x
                more_i = more_i + p * y
            real, imaginary = real - more, imaginary + more_i
            if a == b:
                worst = max(where(real > 0, before / real, np.inf), worst)
                _put(G, a * n + a, 1 / sqrt(real), zero)
            else:
                scale, _ = _get(G, b * n + b)
                _put(G, a * n + b, real * scale, imaginary * scale)
    return worst


@kernel
def _solve(L: Array, n: int, y: Array) -> None:
    """(L Lᴴ)⁻¹ y, in place."""
    for a in range(n):
        real, imaginary = _get(y, a)
        for c in range(a):
            (p, q), (r, s) = _get(L, a * n + c), _get(y, c)
            real, imaginary = real - (p * r - q * s), imaginary - (p * s + q * r)
        scale, _ = _get(L, a * n + a)
        _put(y, a, real * scale, imaginary * scale)
    for a in range(n - 1, -1, -1):
        (r, s), (scale, _) = _get(y, a), _get(L, a * n + a)
        r, s = r * scale, s * scale
        _put(y, a, r, s)
        for c in range(a):
            (p, q), (real, imaginary) = _get(L, a * n + c), _get(y, c)
            _put(y, c, real - p * r - q * s, imaginary - p * s + q * r)


@kernel
def _gather_whitened(known: Array, antennas: Indices, users: Indices, F: Array, X: Array) -> None:
    """X has a row for each user, or for each antenna if those are fewer."""
    A, U, N = len(antennas), len(users), F.shape[1] // 2
    for j in range(A):
        for u in range(U):
            real = imaginary = cast(0, X.dtype)
            for b in range(j % N + 1):
                c, s = F[j, 2 * b], F[j, 2 * b + 1]
                x, y = _channel(known, antennas[j] - j % N + b, users[u], X)
                real, imaginary = real + c * x - s * y, imaginary + c * y + s * x
            _put(X, u * A + j if U <= A else j * U + u, real, imaginary)


@kernel
def _energy(vector: Array, first: int, end: int) -> Lanes:
    energy = cast(0, vector.dtype)
    for j in range(first, end):
        real, imaginary = _get(vector, j)
        energy = energy + real * real + imaginary * imaginary
    return energy


@kernel
def _is_within(values: Lanes, most: float) -> bool:
    """Whether all are; NaN is not."""
    return bool(total(where(values <= most, values * 0, 1)) == 0)


@kernel
def _direction(X: Array, L: Array, U: int, place: int, F: Array, y: Array, v: Array) -> Lanes:
    """Fᴴ (X Xᴴ + offset)⁻¹ x for the user at `place`, with X by (antenna, user).

    Returns its cancellation, as `kernels._cancellation` defines it.
    """
    A, N, zero = len(F), F.shape[1] // 2, cast(0, X.dtype)
    cancellation = zero
    if U <= A:
        for u in range(U):
            _put(y, u, zero + (u == place) * 1.0, zero)
        _solve(L, U, y)
        for j in range(A):
            _put(v, j, zero, zero)
        for u in range(U):
            r, s = _get(y, u)
            for j in range(A):
                (p, q), (real, imaginary) = _get(X, u * A + j), _get(v, j)
                _put(v, j, real + p * r + q * s, imaginary + q * r - p * s)
        (share, _), own = _get(y, place), _energy(X, place * A, (place + 1) * A)
        cancellation = where(own > 0, share * sqrt(own / _energy(v, 0, A)), 0)
    else:
        for j in range(A):
            real, imaginary = _get(X, j * U + place)
            _put(v, j, real, imaginary)
        _solve(L, A, v)
    for j in range(A):
        real = imaginary = zero
        for row in range(j, j - j % N + N):
            c, d, (p, q) = F[row, 2 * (j % N)], F[row, 2 * (j % N) + 1], _get(v, row)
            real, imaginary = real + c * p + d * q, imaginary + c * q - d * p
        _put(v, j, real, imaginary)
    return cancellation


@kernel
def _effective_gains(v: Array, true: Array, antennas: Indices, K: int, x: Array) -> None:
    """vᴴ h for every user."""
    for k in range(K):
        _put(x, k, cast(0, x.dtype), cast(0, x.dtype))
    for j in range(len(antennas)):
        r, s = _get(v, j)
        for k in range(K):
            (p, q), (real, imaginary) = _channel(true, antennas[j], k, x), _get(x, k)
            _put(x, k, real + r * p + s * q, imaginary + r * q - s * p)


@kernel
def _add(
    b: int,
    v: Array,
    x: Array,
    beams: Beams,
    link_v_starts: Indices,
    shift: Array,
    masks: Array,
    into: Sums,
) -> None:
    """`masks` mark each group's lanes."""
    first = link_v_starts[beams.link_starts[b]]
    for group in range(len(masks)):
        mask = load(masks, group * WIDTH)
        for k in range(len(beams.copilot_users)):
            real, imaginary = _get(x, k)
            into.power[group, b, k] = total((real * real + imaginary * imaginary) * mask)
        for place in range(beams.copilot_users.shape[1]):
            real, imaginary = _get(x, max(beams.copilot_users[beams.stream[b], place], 0))
            real = (real - shift[b, place].real) * mask
            imaginary = (imaginary - shift[b, place].imag) * mask
            into.mean[group, b, place] = complex(total(real), total(imaginary))
            into.square[group, b, place] = total(real * real + imaginary * imaginary)
        for link in range(beams.link_starts[b], beams.link_starts[b + 1]):
            energy = _energy(v, link_v_starts[link] - first, link_v_starts[link + 1] - first)
            into.energy[group, link] = total(energy * mask)


@kernel
def _keep(
    b: int, v: Array, x: Array, beams: Beams, link_v_starts: Indices, kept: LaneValues
) -> None:
    """This spoils x."""
    first = link_v_starts[beams.link_starts[b]]
    for lane in range(len(kept.x)):
        for part in range(kept.x.shape[2]):
            kept.x[lane, b, part] = x[WIDTH * part + lane]
    for link in range(beams.link_starts[b], beams.link_starts[b + 1] if len(kept.x) else 0):
        store(x, 0, _energy(v, link_v_starts[link] - first, link_v_starts[link + 1] - first))
        for lane in range(len(kept.x)):
            kept.energy[lane, link] = x[lane]


@kernel
def transmit(
    left: Array,
    layout: Layout,
    beams: Beams,
    whitening: Array,
    known: Array,
    true: Array,
    most_conditioning: float,
    shift: Array,
    masks: Array,
    into: Sums,
    kept: LaneValues,
) -> None:
    """In the precision of `masks`. A transmitter for which that is too low stays `left`."""
    K, widest, largest, square = len(beams.copilot_users), 1, 1, 1
    for t in range(len(left)):
        A = layout.antennas.starts[t + 1] - layout.antennas.starts[t]
        U = layout.users.starts[t + 1] - layout.users.starts[t]
        widest = max(widest, A, K)
        largest = max(largest, A * U)
        square = max(square, min(A, U) ** 2)
    entry = 2 * WIDTH
    X, G = aligned_empty(largest * entry, masks.dtype), aligned_empty(square * entry, masks.dtype)
    v, x = aligned_empty(widest * entry, masks.dtype), aligned_empty(widest * entry, masks.dtype)
    for t in range(len(left)):
        if not left[t]:
            continue
        first, end = layout.antennas.starts[t], layout.antennas.starts[t + 1]
        antennas, F = layout.antennas.values[first:end], whitening[first:end]
        users = layout.users.values[layout.users.starts[t] : layout.users.starts[t + 1]]
        A, U = len(antennas), len(users)
        _gather_whitened(known, antennas, users, F, X)
        _gram(X, min(A, U), max(A, U), layout.offsets[t], G)
        if not _is_within(_factorize(G, min(A, U)), most_conditioning):
            continue
        left[t] = False
        for own in range(layout.beams.starts[t], layout.beams.starts[t + 1]):
            if U and not _is_within(
                _direction(X, G, U, layout.places[own], F, x, v), most_conditioning
            ):
                left[t] = True
                break
            for j in range(0 if U else A):
                real, imaginary = _channel(known, antennas[j], layout.places[own], v)
                _put(v, j, real, imaginary)
            _effective_gains(v, true, antennas, K, x)
            b = layout.beams.values[own]
            _add(b, v, x, beams, layout.link_v_starts, shift, masks, into)
            _keep(b, v, x, beams, layout.link_v_starts, kept)
