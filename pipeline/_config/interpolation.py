"""Which `${...}` are OmegaConf's, and resolving them within a limit."""

import os
import re
from collections.abc import Iterator
from functools import cache
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from pipeline._config.schema import PATH_KEYS, Config
from pipeline._errors import InputError

MAX_EXPANSION = 1000
PATHS = ("output", *(f"network.{key}" for key in PATH_KEYS))
_SHELL_LINES = ("prologue", "directives")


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
