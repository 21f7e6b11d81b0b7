"""What decides a store's numbers: its axes, and physics that all of its cells share."""

import hashlib
import itertools
import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pipeline._axes import REALIZATION, axis_of, snapped
from pipeline._config.schema import (
    DEFAULTS,
    FILE_KEYS,
    MAX_CELLS,
    OPTIMIZED,
    Config,
)
from pipeline._config.validation import validate
from pipeline._errors import InputError
from pipeline._store.format.former import former_behaviour
from pipeline._store.format.layout import VARIABLES, Layout, group_of
from pipeline._store.reading.reader import Results
from pipeline._study.study import STREAM_VERSION, Study
from sere import Network

_ANTENNAS = "network.antennas (per station)"
_INPUT_FILES = {
    "users_m": "network.users (positions)",
    "user_subnetwork": "network.users (subnetworks)",
    "stations_m": "network.stations (positions)",
    "station_subnetwork": "network.stations (subnetworks)",
    "antennas": _ANTENNAS,
    "gains": "network.gains (values)",
    "correlation": "network.correlation (values)",
}
_PATHLOSS, _CLUSTERING = "pathloss (the function's values)", "clustering (the function's labels)"
_MOST_PROBES = 32


class Identity(NamedTuple):
    layout: Layout
    physics: dict[str, Any]
    """By config key, without the axes. Files and functions count by digests of what they give."""
    defaults: dict[str, Any]
    """What a key is that `physics` does not name, as in a store older than the key."""

    @classmethod
    def of_store(cls, results: Results) -> "Identity":
        physics = json.loads(results.attrs["physics"])
        if isinstance(physics.get(_PATHLOSS), str):  # format 1 had the one digest
            physics[_PATHLOSS] = {_spelled(physics): physics[_PATHLOSS]}
        physics |= former_behaviour(results.attrs)
        return cls(results.layout, physics, _defaults(validate(results.config)))

    @classmethod
    def of_study(cls, study: Study, stored: dict[str, Any] | None = None) -> "Identity":
        """The user's functions are also tried as they were for `stored`."""
        physics = _physics(study) | _functions(study, stored or {})
        return cls(_layout(study), physics, study.pathloss_defaults | _defaults(study.config))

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
        """The same cells, as the one slice of further axes."""
        axes, physics = dict(self.layout.axes), dict(self.physics)
        for key in (key for key in keys if key not in self.layout.keys):
            label = self.value(key, defaults)
            unknown = key not in physics | defaults | self.defaults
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

    def differences(self, other: "Identity", here: str, there: str) -> str:
        """One line for each. An axis of either side is no difference."""
        swept = {*self.layout.keys, *other.layout.keys}
        swept |= {_ANTENNAS} if "network.antennas" in swept else set()
        pairs: dict[str, tuple[Any, Any]] = {}
        for key in (key for key in self.physics | other.physics if key not in swept):
            ours, theirs = self.value(key, other.defaults), other.value(key, self.defaults)
            if key in (_PATHLOSS, _CLUSTERING):
                common = (ours or {}).keys() & (theirs or {}).keys()
                pairs |= {f"{key} for {case}": (ours[case], theirs[case]) for case in common}
            elif not _is_optional(key) or (key in self.physics and key in other.physics):
                pairs[key] = ours, theirs
        return "".join(
            f"\n  {key}: {ours!r} {here}, {theirs!r} {there}"
            for key, (ours, theirs) in pairs.items()
            if ours != theirs
        )

    def aligned(self, other: "Identity") -> "Identity":
        """With the other's axes too, and its labels for those that differ only by rounding."""
        own, theirs = self.with_axes(other.layout.keys, other.defaults), other.layout.axes
        axes = dict(own.layout.axes)
        for dim in axes.keys() & theirs.keys() - {"beta"}:  # another β has other seeds
            if len(labels := snapped(dim, axes[dim], theirs[dim])) == len(axes[dim]):
                axes[dim] = labels
        return own._replace(layout=replace(own.layout, axes=axes))

    def joined(self, other: "Identity", where: object) -> "Identity":
        """What a store of both holds. They must have no differences."""
        own = self.with_axes(other.layout.keys, other.defaults)
        other = other.aligned(own)
        physics = own.physics | other.physics
        for key in {_PATHLOSS, _CLUSTERING} & physics.keys():
            cases = own.physics.get(key, {}) | other.physics.get(key, {})
            physics[key] = dict(itertools.islice(cases.items(), 4 * _MOST_PROBES))
        layout = own.layout.merged(other.layout)
        if layout.cells() > MAX_CELLS:
            raise InputError(f"{where} would grow past {MAX_CELLS:,} cells; choose another output")
        return Identity(layout, physics, other.defaults | own.defaults)


def join(study: Study, existing: Results | None) -> tuple[Study, Identity]:
    """The study on the store's axes, and what the store holds once it has joined; or a refusal."""
    if existing is None:
        return study, Identity.of_study(study).for_a_new_store()
    stored = Identity.of_store(existing)
    wanted = Identity.of_study(study, stored.physics)
    if differences := stored.differences(wanted, "in the store", "now"):
        raise InputError(
            f"{existing.folder} holds results of other settings, and is left as it is:{differences}"
            "\nChoose another output=, restore these settings, or add a value as sweep.KEY=VALUE."
        )
    stored = stored.with_axes(wanted.layout.keys, wanted.defaults)
    wanted = wanted.with_axes(stored.layout.keys, stored.defaults)
    axes = {
        dim: snapped(dim, labels, stored.layout.axes[dim])
        for dim, labels in wanted.layout.axes.items()
    }
    wanted = wanted._replace(layout=replace(wanted.layout, axes=axes))
    study = replace(study, config=study.config.on_axes(wanted.layout.keys, axes))
    return study, stored.joined(wanted, existing.folder)


def _is_optional(key: str) -> bool:
    """The optimiser's settings count once both sides use it."""
    return key.startswith("optimize.")


def _defaults(config: Config) -> dict[str, Any]:
    """Also the keys that physics may leave out, or holds only as a digest."""
    plain = config.physics()
    return DEFAULTS | {k: plain[k] for k in plain if _is_optional(k) or k == "network.antennas"}


def _layout(study: Study) -> Layout:
    config, sweep = study.config, study.config.sweep
    groups = {"": True, "gains": config.store.gains}
    variables = [
        path
        for path in VARIABLES
        if groups.get(group_of(path), config.store.per_user)
        and (study.is_general or not VARIABLES[path].general_only)
        and (study.has_positions or not path.endswith(("/x_m", "/y_m")))
    ]
    counts = {
        REALIZATION: sweep.realizations,
        "fading_sample": sweep.fading_samples,
        **study.largest_in(study.everywhere),
    }
    return Layout(config.axes(), counts, variables, sorted(config.swept))


def _digest(name: str, values: Any) -> str:
    """Without the last bits, in which projections and powers differ between machines."""
    digest = hashlib.sha256()
    if name == "correlation":
        values = np.ascontiguousarray(values).view(float)
    for row in np.atleast_2d(values.T if name.endswith("_m") else values):
        if name == "gains":
            mantissa, exponent = np.frexp(row)
            row = np.round(mantissa, 7) + 2 * exponent
        digest.update(
            (np.round(row, 4 if name.endswith("_m") else 7) + 0.0).astype("<f8").tobytes()
        )
    return f"digest {digest.hexdigest()[:12]}, shape {list(np.shape(values))}"


def _physics(study: Study) -> dict[str, Any]:
    """Files count by what was read from them, so that they may move or be saved again."""
    config = study.config
    found = {"version of the random streams": STREAM_VERSION} | config.physics()
    left_out = set(config.swept)
    if OPTIMIZED not in config.sweep.precoder:
        left_out |= set(filter(_is_optional, found))
    if study.deployment is not None:
        left_out |= {f"network.{key}" for key in FILE_KEYS}
        left_out |= {_ANTENNAS} if "network.antennas" in config.swept else set()
        for name, key in _INPUT_FILES.items():
            if (values := getattr(study.deployment, name)) is not None:
                found[key] = _digest(name, values)
    return {key: value for key, value in found.items() if key not in left_out}


def _spelled(values: dict[str, Any]) -> str:
    own = (key for key in values if key.startswith("pathloss.") and not key.endswith("_"))
    return json.dumps({key: values[key] for key in sorted(own)})


def _functions(study: Study, stored: dict[str, Any]) -> dict[str, dict[str, str]]:
    def digest(name: str, call: Any, *arguments: Any) -> str:
        try:
            return _digest(name, call(*arguments))
        except Exception as error:  # it need not suit a case that the study does not have
            return f"raises {type(error).__name__}"

    def gains(case: str) -> Any:
        return study.pathloss(json.loads(case))(np.geomspace(1, 1e5, 101)[None])  # type: ignore[misc]

    def labels(name: str) -> Any:
        net = Network.random(4, 3, 40, shadowing_db=4, clustering=study.clusterings[name])
        return np.concatenate([net.user_subnetwork, net.station_subnetwork])

    found = {}
    if study.has_own_pathloss:
        swept = {key: values for key, values in study.config.swept.items() if "pathloss." in key}
        combinations = itertools.islice(itertools.product(*swept.values()), _MOST_PROBES)
        cases = [
            _spelled(study.config.physics() | dict(zip(swept, one, strict=True)))
            for one in combinations
        ]
        found[_PATHLOSS] = {
            case: digest("gains", gains, case) for case in (*stored.get(_PATHLOSS, ()), *cases)
        }
    if study.clusterings:
        found[_CLUSTERING] = {name: digest("labels", labels, name) for name in study.clusterings}
    return found
