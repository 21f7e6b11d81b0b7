"""What decides a store's numbers: its axes, and physics that all of its cells share."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pipeline._axes import BY_SCHEME, CHANNELS, ESTIMATOR, REALIZATION, SCHEME, axis_of, snapped
from pipeline._config import own
from pipeline._config.schema import (
    DEFAULTS,
    FILE_KEYS,
    MAX_CELLS,
    OPTIMIZED,
    OPTIONAL_SECTIONS,
    ROOM_KEYS,
    SEARCH_KEYS,
    USUAL_SNR_DB,
    Config,
    Schemes,
)
from pipeline._config.validation import filled, validate
from pipeline._errors import InputError
from pipeline._store.layout import (
    FINGERPRINT,
    GAINS_ALONE,
    INNER_DIMS,
    INPUTS,
    POWERS,
    VARIABLES,
    Layout,
    Status,
    all_paths,
    group_of,
    metric_paths,
)
from pipeline._store.places import Columns, Places, shape_of
from pipeline._store.results import Results
from pipeline._store.upgrade import RETIRED_KEYS
from pipeline._study.study import FUNCTION_KEYS, STREAM_VERSION, Study
from pipeline._types import Array

SCHEMES, METRIC = "sweep.scheme", "the metric"
"""In a store's physics: each scheme's keys, and each metric's function, by name."""
_ANTENNAS, _SHADOWING = "network.antennas (per station)", "network.shadowing_db"
_INPUT_FILES = {
    "users_m": "network.users (positions)",
    "user_subnetwork": "network.users (subnetworks)",
    "stations_m": "network.stations (positions)",
    "station_subnetwork": "network.stations (subnetworks)",
    "antennas": _ANTENNAS,
    "gains": "network.gains (values)",
    "setups": "network.gains (setups)",
    "correlation": "network.correlation (values)",
    "user_heights_m": "network.users (heights)",
    "station_heights_m": "network.stations (heights)",
    "channel_checksums": f"{CHANNELS} (values)",
}
UNNAMED = "default"
_KEYWORD, _NO_PLAIN_VALUE, _POWERS = "the keyword", "(its default)", "store.powers"
_BY_CASE = (SCHEMES, _KEYWORD, METRIC)
"""Each has a value for each of some cases. Two stores must agree on the cases that both have."""
_MOST_NAME_LENGTH = 60  # MATLAB allows 63
# The columns of tables, the names of their files, and what exports add or NumPy's own keywords.
_TAKEN_NAMES = {
    *("mean", "baseline", "baseline_mean", "difference", "relative", "ci_low", "ci_high"),
    *("realizations", "infeasible", "failed", "pending", "warned", "rough", "left_out"),
    *("speedup", "percentiles", "summary", "sum_rate", "least_rate", "p5", "p50", "p95"),
    *("dims", "units", "codes", "warnings", "config", "file", "allow_pickle"),
    *(*INNER_DIMS, INPUTS, ESTIMATOR, SCHEME),
    *(part for path in VARIABLES for part in path.split("/")),
}


def metric_means(layout: Layout) -> list[str]:
    """The paths of the metrics' single values."""
    return [metric_paths(name)[0] for name in layout.metrics]


def values_of(layout: Layout, physics: dict[str, Any], key: str, places: Places) -> Array:
    """A key's values, shaped to broadcast over these cells."""
    dim, schemes = axis_of(key).dim, physics.get(SCHEMES, {})
    if any(key in keys for keys in schemes.values()):
        dim = SCHEME
        values = [schemes.get(one, {}).get(key, physics.get(key)) for one in layout.axes[SCHEME]]
    elif dim in layout.axes:
        values = layout.axes[dim]
    else:
        return np.array(physics.get(key), object)
    shape = [-1 if other == dim else 1 for other in places]
    return np.array([values[place] for place in places[dim]], object).reshape(shape)


def uses(
    layout: Layout, physics: dict[str, Any], places: Places, cells: Columns, name: str
) -> Array:
    """Where a function's name is among the keys, or its metric has a value."""
    found = np.zeros(shape_of(places), bool)
    for key in FUNCTION_KEYS:
        found |= values_of(layout, physics, key, places) == name
    for metric, function in physics.get(METRIC, {}).items():
        if function == name:
            found |= np.isfinite(cells[metric_paths(metric)[0]])
    return found


def rests_on(results: Results, physics: dict[str, Any], name: str) -> bool:
    """Whether any result or sample does."""
    for places, cells in results.blocks(["seconds", *metric_means(results.layout)]):
        has_a_result = (cells["status"] == Status.INFEASIBLE) | ~np.isnan(cells["seconds"])
        if (has_a_result & uses(results.layout, physics, places, cells, name)).any():
            return True
    return False


class Differences(NamedTuple):
    pairs: dict[str, tuple[Any, Any]]
    has_edits: bool
    """Whether a scheme's keys or a metric's function are among them."""

    def lines(self, here: str, there: str) -> str:
        return "".join(
            f"\n  {name}: {ours!r} {here}, {theirs!r} {there}"
            for name, (ours, theirs) in self.pairs.items()
        )


class Identity(NamedTuple):
    layout: Layout
    physics: dict[str, Any]
    """By config key, without the axes. Input files count by digests of what they hold."""
    defaults: dict[str, Any]
    """What a key is that `physics` does not name, as in a store older than the key."""

    @classmethod
    def of_store(cls, results: Results) -> "Identity":
        defaults = _defaults(validate(results.attribute("config")), results.layout)
        return cls(results.layout, results.attribute("physics"), defaults)

    @classmethod
    def of_study(cls, study: Study) -> "Identity":
        layout = _layout(study)
        _require_free_names(study.config.named_metrics, [*layout.cell_dims, *study.plain])
        return cls(
            layout, _physics(study), study.pathloss_defaults | _defaults(study.config, layout)
        )

    @property
    def keeps_powers(self) -> bool:
        return POWERS[0] in self.layout.variables

    @property
    def schemes(self) -> Schemes:
        """A store without the axis `scheme` holds one scheme, which sets no key."""
        return dict(self.physics.get(SCHEMES, {UNNAMED: {}}))

    @property
    def _has_the_usual_noise(self) -> bool:
        powers = self.layout.axes.get("power_w") or [
            self.in_scheme(name, "power_w", {}) for name in self.schemes
        ]
        return self.layout.axes["snr_db"] == [USUAL_SNR_DB] and set(powers) == {1}

    def value(self, key: str, defaults: dict[str, Any]) -> Any:
        return self.physics[key] if key in self.physics else (defaults | self.defaults).get(key)

    def with_axes(self, keys: list[str], defaults: dict[str, Any]) -> "Identity":
        """The same cells, with a further axis of length 1 for each new key."""
        axes, physics = dict(self.layout.axes), dict(self.physics)
        if SCHEME in keys and SCHEME not in self.layout.keys:
            axes[SCHEME], physics[SCHEMES] = [UNNAMED], {UNNAMED: {}}
        if defaults.get("precoder") == BY_SCHEME and SCHEME in axes:
            physics[SCHEMES] = filled(physics[SCHEMES], _one_precoder(axes["precoder"]))
            axes["precoder"] = [BY_SCHEME]
        if "snr_db" in defaults and self._has_the_usual_noise:
            axes["snr_db"] = [None]  # as the other side calls it, whose powers differ
        for key in (key for key in keys if key not in (*self.layout.keys, SCHEME)):
            label = self.value(key, defaults)
            unknown = key not in physics | defaults | self.defaults
            cases = physics.get(_KEYWORD, {})
            if taken := [cases[case] for case in cases if _key_of(case) == key]:
                label = taken[0]
                unknown = label == _NO_PLAIN_VALUE or any(one != label for one in taken)
                physics[_KEYWORD] = _without(cases, {key})
            if (
                unknown
                or isinstance(label, list | dict)
                or (label is None and key == "network.antennas")
            ):
                raise InputError(
                    f"sweep.{key} cannot be added to a store that was made without one value of "
                    f"{key}; choose another output="
                )
            axes[axis_of(key).dim] = [label]
            physics.pop(key, None)
            if key == "network.antennas" and physics.pop(_ANTENNAS, None):
                axes["beta"] = [0.0]  # it now varies with the antennas
        layout = replace(self.layout, axes=axes, keys=sorted({*keys, *self.layout.keys}))
        return self._replace(layout=layout, physics=physics)

    def differences(self, other: "Identity") -> Differences:
        """An axis of either side is no difference."""
        swept = {*self.layout.keys, *other.layout.keys}
        swept |= {_ANTENNAS} if "network.antennas" in swept else set()
        pairs: dict[str, tuple[Any, Any]] = {_POWERS: (self.keeps_powers, other.keeps_powers)}
        edits: set[str] = set()
        for key in (key for key in self.physics | other.physics if key not in swept):
            ours, theirs = self.value(key, other.defaults), other.value(key, self.defaults)
            found: dict[str, tuple[Any, Any]] = {}
            if key == SCHEMES:
                found = self._meanings(other)
            elif key in _BY_CASE:
                common = _without(ours or {}, swept).keys() & (theirs or {}).keys()
                found = {f"{key} {case}": (ours[case], theirs[case]) for case in common}
            elif not _is_optional(key) or (key in self.physics and key in other.physics):
                found = {key: (ours, theirs)}
            pairs |= found
            if key in (SCHEMES, METRIC):
                edits.update(found)
        differing = {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}
        return Differences(differing, not edits.isdisjoint(differing))

    def _meanings(self, other: "Identity") -> dict[str, tuple[Any, Any]]:
        """For each scheme that both have, each key that either sets."""
        sides = self, other
        return {
            f"{key} in the scheme {name!r}": (
                self.in_scheme(name, key, other.defaults),
                other.in_scheme(name, key, self.defaults),
            )
            for name in self.schemes.keys() & other.schemes.keys()
            for key in {key for side in sides for key in side.schemes[name]}
        }

    def in_scheme(self, name: str, key: str, defaults: dict[str, Any]) -> Any:
        plain = self.layout.axes[key][0] if key == "precoder" else self.value(key, defaults)
        return self.schemes[name].get(key, plain)

    def aligned(self, other: "Identity") -> "Identity":
        """With the other's axes too, and its labels for those that differ only by rounding."""
        ours, theirs = self.with_axes(other.layout.keys, other.defaults), other.layout.axes
        axes = dict(ours.layout.axes)
        for dim in axes.keys() & theirs.keys() - {"beta"}:  # another β has other seeds
            if len(labels := snapped(dim, axes[dim], theirs[dim])) == len(axes[dim]):
                axes[dim] = labels
        return ours._replace(layout=replace(ours.layout, axes=axes))

    def joined(self, other: "Identity", where: object) -> "Identity":
        """What a store of both holds. They must have no differences."""
        ours = self.with_axes(other.layout.keys, other.defaults)
        other = other.aligned(ours)
        physics = ours.physics | other.physics
        for key in physics.keys() & _BY_CASE:
            physics[key] = ours.physics.get(key, {}) | other.physics.get(key, {})
        layout = ours.layout.merged(other.layout)
        if ours.layout.cell_axes != other.layout.cell_axes:
            raise InputError(
                f"{where} was made when network.function took other keywords; choose another output"
            )
        for name, keys in physics.get(SCHEMES, {}).items():
            for key in keys.keys() & layout.keys:
                raise InputError(
                    f"{where} would have {key} both as an axis and in the scheme {name!r}; "
                    "choose another output"
                )
        for name in layout.metrics.keys() & layout.cell_dims:
            raise InputError(
                f"{where} would have {name} both as an axis and as a metric; choose another output"
            )
        if layout.cells() > MAX_CELLS:
            raise InputError(f"{where} would grow past {MAX_CELLS:,} cells; choose another output")
        return Identity(layout, physics, other.defaults | ours.defaults)


def join(study: Study, existing: Results | None) -> tuple[Study, Identity]:
    """The study on the store's axes, and what the store holds once it has joined; or a refusal."""
    if existing is None:
        return study, Identity.of_study(study)
    stored = Identity.of_store(existing)
    require_no_retired_axis(existing)
    if study.config.store.powers is None:
        study = replace(study, keeps_powers=stored.keeps_powers)
    wanted = Identity.of_study(study)
    stored = _without_unused_keywords(stored, wanted, existing)
    if (differences := stored.differences(wanted)).pairs:
        lines = differences.lines("in the store", "now")
        advice = "\nTo set an edited function or scheme beside the old one, give it another name."
        raise InputError(
            f"{existing.folder} holds results of other settings, and is left as it is:{lines}"
            "\nChoose another output=, restore these settings, or add a value as sweep.KEY=VALUE."
            f" `sere run {existing.folder} KEY=VALUE` starts from the store's own settings."
            + (advice if differences.has_edits else "")
        )
    stored = stored.with_axes(wanted.layout.keys, wanted.defaults)
    wanted = wanted.with_axes(stored.layout.keys, stored.defaults)
    axes = {
        dim: snapped(dim, labels, stored.layout.axes[dim])
        for dim, labels in wanted.layout.axes.items()
    }
    wanted = wanted._replace(layout=replace(wanted.layout, axes=axes))
    study = replace(study, config=study.config.on_axes(wanted.layout.keys, axes, wanted.schemes))
    return study, stored.joined(wanted, existing.folder)


def require_no_retired_axis(results: Results) -> None:
    for key in set(RETIRED_KEYS) & set(results.layout.keys):
        raise InputError(
            f"{results.folder} has the axis {key}, which no longer exists. It can be read, but "
            "not added to; choose another output="
        )


def _require_free_names(metrics: dict[str, str], keys: list[str]) -> None:
    """Each metric gives its name to a variable, to a table's file and to a column."""
    taken = {name.lower() for name in (*_TAKEN_NAMES, *(axis_of(key).dim for key in keys))}
    for name, function in metrics.items():
        if name == "lambda":
            problem = "a lambda has none; define it with def"
        elif name.lower() in taken or name.startswith("difference_") or name.endswith("_units"):
            problem = f"SERE uses {name} itself; rename the function"
        elif not (name.isascii() and name[0].isalpha() and len(name) <= _MOST_NAME_LENGTH):
            problem = f"that needs up to {_MOST_NAME_LENGTH} ASCII characters, the first a letter"
        else:
            continue
        raise InputError(f"metrics ({function}): its variable takes its name, and {problem}")


def _one_precoder(labels: list[str]) -> str:
    if len(labels) > 1:
        raise InputError(
            f"schemes that name their precoders cannot share a store with sweep.precoder={labels}; "
            "choose another output="
        )
    return labels[0]


def _without(cases: dict[str, Any], keys: set[str]) -> dict[str, Any]:
    return {case: value for case, value in cases.items() if _key_of(case) not in keys}


def _key_of(keyword_case: str) -> str:
    return keyword_case.partition(" of ")[0]


def _without_unused_keywords(stored: Identity, wanted: Identity, results: Results) -> Identity:
    """A function whose cells have all failed may be mended, and called in another way."""
    cases, now = stored.physics.get(_KEYWORD, {}), wanted.physics.get(_KEYWORD, {})
    function_of = {case: case.rpartition(" of ")[2] for case in cases | now}
    changed = {function_of[case] for case in now if cases.get(case, now[case]) != now[case]}
    unused = {name for name in changed if not rests_on(results, stored.physics, name)}
    kept = {case: value for case, value in cases.items() if function_of[case] not in unused}
    return stored._replace(physics=stored.physics | {_KEYWORD: kept}) if unused else stored


def _is_optional(key: str) -> bool:
    """The optimiser's settings count once both sides use it, and so do the search's."""
    return key.startswith(OPTIONAL_SECTIONS)


def _defaults(config: Config, layout: Layout) -> dict[str, Any]:
    """Also the keys that physics may leave out, or holds only as a digest."""
    plain = config.physics()
    found = {k: plain[k] for k in plain if _is_optional(k) or k == "network.antennas"}
    # Cells whose functions do not take a keyword hold for any value of it.
    keywords = (key for key in layout.keys if key.startswith(own.PREFIX))
    found |= {"precoder": BY_SCHEME} if layout.axes["precoder"] == [BY_SCHEME] else {}
    found |= {"snr_db": None} if layout.axes["snr_db"] == [None] else {}
    return DEFAULTS | found | {key: layout.axes[axis_of(key).dim][0] for key in keywords}


def _layout(study: Study) -> Layout:
    config, sweep = study.config, study.config.sweep
    groups = {"": True, "gains": config.store.gains, "moments": config.store.moments}
    groups["link_moments"] = study.has_moments_by_link
    variables = [
        path
        for path in all_paths(study.metric_units)
        if groups.get(group_of(path), config.store.per_user)
        and (study.keeps_powers or path not in POWERS)
        and (study.makes_own_networks or path != FINGERPRINT)
        and (config.meets_a_tolerance or not VARIABLES[path].auto_only)
        and (study.has_own_network or path != GAINS_ALONE)
        and (study.has_positions or not path.endswith(("/x_m", "/y_m")))
    ]
    largest = [one.largest_in(study.everywhere) for one in study.variants]
    counts = {
        REALIZATION: sweep.realizations,
        "fading_sample": sweep.fading_samples,
        **{dim: max(sizes[dim] for sizes in largest) for dim in largest[0]},
    }
    return Layout(
        config.axes(),
        counts,
        variables,
        sorted(config.swept),
        metrics=study.metric_units,
        drop_keys=list(study.drop_keys),
    )


def _physics(study: Study) -> dict[str, Any]:
    """Files count by what was read from them, so that they may move or be saved again."""
    config = study.config
    found = {"version of the random streams": STREAM_VERSION} | config.physics()
    found |= {key: one for key, one in _digests_of_references(study).items() if "pathloss." in key}
    left_out = {
        *config.swept,
        *ROOM_KEYS,
        _POWERS,
        *(key for key in found if key.startswith(own.PREFIX)),
    }
    if not any(OPTIMIZED in one.config.sweep.precoder for one in study.variants):
        left_out |= {key for key in found if key.startswith("optimize.")}
    if not study.searches:
        left_out |= set(SEARCH_KEYS)
    if found.get(_SHADOWING, 0) is None and not study.has_a_shadowed_law:
        found[_SHADOWING] = 0.0  # so that these cells become those at 0 of a later axis
    cases = {
        SCHEMES: config.schemes,
        _KEYWORD: dict(_keywords(study)),
        METRIC: config.named_metrics,
    }
    found |= {key: value for key, value in cases.items() if value}
    if study.deployment is not None:
        left_out |= {f"network.{key}" for key in FILE_KEYS}
        left_out |= {_ANTENNAS} if "network.antennas" in config.swept else set()
        for name, key in _INPUT_FILES.items():
            if (values := getattr(study.deployment, name)) is not None:
                found[key] = _digest_of_array(name, values)
        if study.has_own_channels:  # their gains only follow from them
            left_out |= {_INPUT_FILES["gains"], _INPUT_FILES["setups"]}
        if study.plain[CHANNELS] in study.functions:  # its finished cells are rated again
            left_out.remove(CHANNELS)
    return {key: value for key, value in found.items() if key not in left_out}


def _keywords(study: Study) -> Iterator[tuple[str, Any]]:
    """Only those that a function takes, so that a later function may bring its own."""
    shown = study.plain | _digests_of_references(study)
    for variant in study.variants:
        for function in own.used(variant.config, study.functions):
            taken = own.keywords_of(function, study.plain | study.config.swept)
            for key, default in taken.items():
                is_plain = (
                    isinstance(default, bool | int | float | str | None) and default == default
                )
                value = shown.get(key, default if is_plain else _NO_PLAIN_VALUE)
                if key not in study.config.swept | variant.scheme:
                    yield f"{key} of {function.name}", value
            if function.parameters.takes_any_keyword:  # a new one is then no new code
                yield f"names of {function.name}", sorted(taken)


def _digests_of_references(study: Study) -> dict[str, str]:
    """By key, for the texts that come from the environment."""
    keys = study.config.references.keys() & study.plain.keys()
    digests = {key: hashlib.sha256(repr(study.plain[key]).encode()) for key in keys}
    return {key: f"digest {digest.hexdigest()[:12]}" for key, digest in digests.items()}


def _digest_of_array(name: str, values: Any) -> str:
    """It ignores the last bits, since those differ between machines."""
    digest = hashlib.sha256()
    if name == "correlation":
        values = np.ascontiguousarray(values).view(float)
    for row in np.atleast_2d(values.T if name.endswith("_m") else values):
        if name in ("gains", "setups"):
            mantissa, exponent = np.frexp(row)
            row = np.round(mantissa, 7) + 2 * exponent
        rounded = np.round(row, 4 if name.endswith("_m") else 7) + 0.0
        digest.update(rounded.astype("<f8").tobytes())
    return f"digest {digest.hexdigest()[:12]}, shape {list(np.shape(values))}"
