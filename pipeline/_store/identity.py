"""What decides a store's numbers: its axes, and physics that all of its cells share."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

from pipeline._axes import BY_SCHEME, CHANNELS, REALIZATION, SCHEME, axis_of, snapped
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
from pipeline._config.schemes import filled
from pipeline._config.validation import validate
from pipeline._errors import InputError
from pipeline._store import digests
from pipeline._store.digests import (
    CLUSTERING,
    CODE,
    FILE,
    KEYWORD,
    METRIC,
    PATHLOSS,
    SCHEMES,
)
from pipeline._store.layout import GAINS_ALONE, VARIABLES, Layout, all_paths, group_of
from pipeline._store.metric_names import require_free_names
from pipeline._store.results import Results
from pipeline._store.upgrade import POWER_CONTROL, physics_of
from pipeline._store.usage import rests_on
from pipeline._study.study import STREAM_VERSION, Study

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
_BY_CASE = (SCHEMES, PATHLOSS, CLUSTERING, CODE, KEYWORD, FILE, METRIC)


class Differences(NamedTuple):
    pairs: dict[str, tuple[Any, Any]]
    has_edits: bool
    """Whether a function's code or a scheme's keys are among them."""

    def lines(self, here: str, there: str) -> str:
        return "".join(
            f"\n  {name}: {ours!r} {here}, {theirs!r} {there}"
            for name, (ours, theirs) in self.pairs.items()
        )


class Identity(NamedTuple):
    layout: Layout
    physics: dict[str, Any]
    """By config key, without the axes. Files and functions count by digests of what they give."""
    defaults: dict[str, Any]
    """What a key is that `physics` does not name, as in a store older than the key."""

    @classmethod
    def of_store(cls, results: Results) -> "Identity":
        physics = physics_of(results.attrs)
        if isinstance(physics.get(PATHLOSS), str):  # format 1 had the one digest
            physics[PATHLOSS] = {digests.spelled(physics): physics[PATHLOSS]}
        return cls(results.layout, physics, _defaults(validate(results.config), results.layout))

    @classmethod
    def of_study(cls, study: Study, stored: dict[str, Any] | None = None) -> "Identity":
        """The user's functions are also tried with the keys in `stored`, so digests compare."""
        require_free_names(study.config)
        physics = _physics(study) | digests.of_functions(study, stored or {})
        layout = _layout(study)
        return cls(layout, physics, study.pathloss_defaults | _defaults(study.config, layout))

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

    def for_a_new_store(self) -> "Identity":
        """With blocks of records that suit its grid."""
        layout = replace(self.layout, block={})
        return self._replace(layout=replace(layout, block=layout.chunks("status")))

    def in_the_format_of(self, existing: Results | None) -> "Identity":
        """Without the variables that are newer than a store, which only new cells would fill."""
        if existing is None:
            return self
        held, variables = existing.layout.variables, self.layout.variables
        kept = [path for path in variables if path in held or VARIABLES[path].since_format == 1]
        return self._replace(layout=replace(self.layout, variables=kept))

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
            cases = physics.get(KEYWORD, {})
            if taken := [cases[case] for case in cases if digests.key_of(case) == key]:
                label = taken[0]
                unknown = label == digests.NO_PLAIN_VALUE or any(one != label for one in taken)
                physics[KEYWORD] = _without(cases, {key})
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
        pairs: dict[str, tuple[Any, Any]] = {}
        edits: set[str] = set()
        for key in (key for key in self.physics | other.physics if key not in swept):
            ours, theirs = self.value(key, other.defaults), other.value(key, self.defaults)
            found: dict[str, tuple[Any, Any]] = {}
            if key == SCHEMES:
                found = self._meanings(other)
            elif key in _BY_CASE:
                common = _without(ours or {}, swept).keys() & (theirs or {}).keys()
                named = f"{key} for" if key in (PATHLOSS, CLUSTERING, CODE) else key
                found = {f"{named} {case}": (ours[case], theirs[case]) for case in common}
            elif not _is_optional(key) or (key in self.physics and key in other.physics):
                found = {key: (ours, theirs)}
            pairs |= found
            if key in (SCHEMES, CODE, METRIC):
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
            cases = ours.physics.get(key, {}) | other.physics.get(key, {})
            most = 4 * digests.MOST_PROBES if key == PATHLOSS else None
            physics[key] = dict(itertools.islice(cases.items(), most))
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
        if layout.cells() > MAX_CELLS:
            raise InputError(f"{where} would grow past {MAX_CELLS:,} cells; choose another output")
        return Identity(layout, physics, other.defaults | ours.defaults)


def join(study: Study, existing: Results | None) -> tuple[Study, Identity]:
    """The study on the store's axes, and what the store holds once it has joined; or a refusal."""
    if existing is None:
        return _keeping_its_variables(study, Identity.of_study(study).for_a_new_store())
    stored = Identity.of_store(existing)
    if POWER_CONTROL in stored.layout.keys:
        raise InputError(
            f"{existing.folder} has the axis {POWER_CONTROL}, whose optimisers are gone. It can "
            "be read, but not added to; choose another output="
        )
    wanted = Identity.of_study(study, stored.physics)
    stored = _without_unused_edits(stored, wanted, existing)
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
    return _keeping_its_variables(study, stored.joined(wanted, existing.folder))


def _keeping_its_variables(study: Study, target: Identity) -> tuple[Study, Identity]:
    return replace(study, keeps_powers="users/power_w" in target.layout.variables), target


def _one_precoder(labels: list[str]) -> str:
    if len(labels) > 1:
        raise InputError(
            f"schemes that name their precoders cannot share a store with sweep.precoder={labels}; "
            "choose another output="
        )
    return labels[0]


def _without(cases: digests.Cases, keys: set[str]) -> digests.Cases:
    return {case: value for case, value in cases.items() if digests.key_of(case) not in keys}


def _without_unused_edits(stored: Identity, wanted: Identity, results: Results) -> Identity:
    """A function whose cells have all failed may be mended, and called in another way."""
    physics = dict(stored.physics)
    for name in map(digests.function_of, wanted.physics.get(CODE, {})):
        changed = [
            (key, case)
            for key in (CODE, KEYWORD)
            for case, value in physics.get(key, {}).items()
            if digests.function_of(case) == name and wanted.physics.get(key, {}).get(case) != value
        ]
        if changed and not rests_on(results, stored.physics, name):
            for key, case in changed:
                physics[key] = {one: value for one, value in physics[key].items() if one != case}
    return stored._replace(physics=physics)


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
        and (study.is_general or not VARIABLES[path].general_only)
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
    found |= {key: one for key, one in digests.of_references(study).items() if "pathloss." in key}
    left_out = {*config.swept, *ROOM_KEYS, *(key for key in found if key.startswith(own.PREFIX))}
    if not any(OPTIMIZED in one.config.sweep.precoder for one in study.variants):
        left_out |= {key for key in found if key.startswith("optimize.")}
    if not study.searches:
        left_out |= set(SEARCH_KEYS)
    if found.get(_SHADOWING, 0) is None and not study.has_a_shadowed_law:
        found[_SHADOWING] = 0.0  # so that these cells become those at 0 of a later axis
    if config.schemes:
        found[SCHEMES] = config.schemes
    if study.deployment is not None:
        left_out |= {f"network.{key}" for key in FILE_KEYS}
        left_out |= {_ANTENNAS} if "network.antennas" in config.swept else set()
        for name, key in _INPUT_FILES.items():
            if (values := getattr(study.deployment, name)) is not None:
                found[key] = digests.of_array(name, values)
        if study.has_own_channels:  # their gains only follow from them
            left_out |= {_INPUT_FILES["gains"], _INPUT_FILES["setups"]}
        if study.plain[CHANNELS] in study.functions:  # its finished cells are rated again
            left_out.remove(CHANNELS)
    return {key: value for key, value in found.items() if key not in left_out}
