"""Which `${...}` are OmegaConf's, resolving them, and keeping the environment's out of a store.

Text from `${oc.env:NAME}` may be a secret, so what a run saves has the reference in its place.
The environment may also give numbers and choices, such as a seed. Those define the results, and
are saved like any other.
"""

import os
import re
from collections.abc import Iterator
from copy import deepcopy
from functools import cache
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from pipeline._config.schema import PATH_KEYS, Config
from pipeline._errors import InputError

MAX_EXPANSION = 1000
PATHS = ("output", *(f"network.{key}" for key in PATH_KEYS))
_SHELL_LINES = ("prologue", "directives")
RESOLVER = "${oc.env:"
_SHORTEST_SECRET = 4  # a shorter text would turn up in any message
_KEYWORDS = ("own.", "pathloss.")
_NAMES = tuple(f"cluster.{key}" for key in ("queue", "account", "interface", "host"))
_TEXTS = ("address", "scheduler_file", "python", "directives", "prologue")
_FREE_TEXT = (*PATHS, *_NAMES, *(f"cluster.{key}" for key in _TEXTS))


def protected(key: str, value: Any) -> Any:
    """Escape what only looks like OmegaConf's: a shell's variables, and a Windows separator."""
    if isinstance(value, dict):
        return {name: protected(f"{key}.{name}".lstrip("."), one) for name, one in value.items()}
    if isinstance(value, list) and key.rpartition(".")[2] in _SHELL_LINES:
        return [_for_the_shell(line) if isinstance(line, str) else line for line in value]
    if isinstance(value, str) and key in PATHS and _is_windows_path(value):
        return re.sub(r"(\\+)\$\{", r"\1\1${", value)
    return value


def _is_windows_path(text: str) -> bool:
    return (
        os.sep == "\\" or bool(re.match(r"[A-Za-z]:\\", text)) or "\\" in text.replace("\\${", "")
    )


def _for_the_shell(line: str) -> str:
    def escape(found: re.Match[str]) -> str:
        name, follows = found[1], found[2]
        is_key = name.startswith(".") or name.partition(".")[0] in Config.model_fields
        ours = OmegaConf.has_resolver(name) if follows == ":" else is_key
        return found[0] if ours else f"\\{found[0]}"

    return re.sub(r"(?<!\\)\$\{(?=([\w.]*)(.?))", escape, line)


def escaped(value: Any) -> Any:
    """Escape a value, so that OmegaConf leaves it as it is."""
    if isinstance(value, dict):
        return {key: escaped(one) for key, one in value.items()}
    if isinstance(value, list):
        return list(map(escaped, value))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _texts(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(value, dict | list):
        for key, one in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _texts(one, (*path, str(key)))
    elif isinstance(value, str) and "${" in value:
        yield path, value


def _check_expansion(content: Any) -> None:
    """References to references can make a short file huge. A name is matched in any section."""
    references = [
        (path, [name.rpartition(".")[2] for name in re.findall(r"(?<!\\)\$\{\s*([\w.]+)", text)])
        for path, text in _texts(content)
    ]

    @cache
    def size(name: str, depth: int) -> int:
        inner = (one for path, names in references if name in path for one in names if one != name)
        return 1 + sum(size(one, depth - 1) for one in inner) if depth else 1

    if sum(size(name, 20) for _, names in references for name in names) > MAX_EXPANSION:
        raise InputError(f"the config's ${{...}} expand to over {MAX_EXPANSION:,} references")


def resolved(config: DictConfig) -> Any:
    _check_expansion(OmegaConf.to_container(config))
    try:
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is required; set it as {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None


def _leaves(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in content.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _variables_in(unresolved: dict[str, Any]) -> dict[str, str]:
    names = re.findall(r"oc\.env:\s*['\"]?(\w+)", str(unresolved))
    return {name: os.environ[name] for name in names if os.getenv(name)}


def with_references(config: Config, unresolved: dict[str, Any]) -> Config:
    """It then knows which of its texts came from the environment, also by way of another key."""
    secrets = list(_variables_in(unresolved).values())
    # A store's config has no secret, and shows only that a key takes another's.
    secrets += [f"${{{key}}}" for key, given in _leaves(unresolved) if RESOLVER in str(given)]
    values, references = dict(_leaves(config.content())), {}
    for key, given in _leaves(unresolved):
        value = values.get(key)
        has_a_secret = "${" in str(given) and any(one in str(value) for one in secrets)
        if not (RESOLVER in str(given) or has_a_secret) or not _is_text(value):
            continue
        if key.startswith("sweep.") and any(f".{section}" in key for section in _KEYWORDS):
            raise InputError(
                f"{key} takes text from the environment, which the store would show as a label; "
                "write the labels out, or set the key plainly"
            )
        is_a_function = key in ("pathloss._target_", "network.channels") and not _is_a_file(
            config, key
        )
        if (key in _FREE_TEXT or key.startswith(_KEYWORDS)) and not is_a_function:
            references[key] = given
    return config.model_copy(update={"references": references})


def _is_text(value: Any) -> bool:
    return any(map(_is_text, value)) if isinstance(value, list) else isinstance(value, str)


def _is_a_file(config: Config, key: str) -> bool:
    return key in PATHS and not getattr(config.network, "channel_function", None)


def with_values(content: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """A copy, with these values by dotted key."""
    content = deepcopy(content)
    for key, value in values.items():
        section, _, name = key.partition(".")
        (content[section] if name else content)[name or section] = value
    return content


def for_the_store(config: Config) -> dict[str, Any]:
    """Readers check this without resolving it, and a reference is no valid name of a queue."""
    references = config.references
    return with_values(
        config.content(), {k: None if k in _NAMES else references[k] for k in references}
    )


def concealed(config: Config, message: str) -> str:
    """With the reference in place of any such text."""
    for name, secret in _variables_in(config.references).items():
        if len(secret) >= _SHORTEST_SECRET:
            message = message.replace(secret, f"{RESOLVER}{name}}}")
    return message


def revealed(text: str) -> str:
    """The inverse of `concealed`."""
    return re.sub(rf"{re.escape(RESOLVER)}(\w+)}}", lambda found: os.getenv(found[1], ""), text)
