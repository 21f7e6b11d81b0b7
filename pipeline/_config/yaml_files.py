"""Reading and writing YAML, without YAML 1.1's octal and base-60 numbers."""

import re
from pathlib import Path
from typing import Any

import yaml

from pipeline._config.values import DECIMAL, decimal
from pipeline._errors import InputError, as_input_error
from sere._internal import read_text

MAX_CONFIG_BYTES = 2**22
SUFFIXES = (".yaml", ".yml")
_MOST_VALUES = 1_000_000
_NUMBER = "tag:yaml.org,2002:float"
_REPLACED = {_NUMBER, "tag:yaml.org,2002:int", "tag:yaml.org,2002:timestamp"}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag not in _REPLACED]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"the key '{key.value}' is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    def represent_list(self, data: Any) -> Any:
        flat = not any(isinstance(item, dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=flat)


for _side in (_Loader, _Dumper):  # the writer quotes whatever text the reader takes for a number
    _side.add_implicit_resolver(
        _NUMBER, re.compile(f"(?:{DECIMAL.pattern})$"), list("+-.0123456789")
    )
_Loader.add_constructor(_NUMBER, lambda _, node: decimal(str(node.value)))
_Dumper.add_representer(list, _Dumper.represent_list)


def read(path: Path) -> tuple[dict[str, Any], str | None]:
    """A file's keys, with `a.b` nested, and the package that its `# @package` line names."""
    with as_input_error():
        text, guessed = read_text(path, MAX_CONFIG_BYTES)
    text = text.replace(":\xa0", ": ")  # pasted from a web page
    try:
        documents = [found for found in yaml.load_all(text, _Loader) if found is not None]
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        hint = "; indent with spaces, not tabs" if "'\\t'" in str(problem) else ""
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: {problem}{hint}"
        ) from None
    content = documents[0] if documents else {}
    if len(documents) > 1 or not isinstance(content, dict):
        raise InputError(f"{path}: expected one set of 'key: value' lines, such as 'seed: 1'")
    _check_size(path, content)
    if guessed and not repr(content).isascii():
        raise InputError(
            f"{path}: a value has accented letters in an unknown code page; save as UTF-8"
        )
    package = re.search(r"^\s*#\s*@package\s+(\S+)", text, re.MULTILINE)
    return _nest(path, content), package[1] if package else None


def _check_size(path: Path, content: Any) -> None:
    """Aliases can make a short file huge, or endless."""
    waiting, count = [content], 0
    while waiting:
        item, count = waiting.pop(), count + 1
        if count + len(waiting) > _MOST_VALUES:
            raise InputError(f"{path}: holds over {_MOST_VALUES:,} values")
        waiting.extend(
            item.values() if isinstance(item, dict) else item if isinstance(item, list) else ()
        )


def _nest(path: Path, content: dict[Any, Any]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for dotted, value in content.items():
        *sections, key = str(dotted).strip().split(".")
        target = nested
        for section in sections:
            target = _section(path, target, section)
        if isinstance(value, dict):
            _section(path, target, key).update(_nest(path, value))
        else:
            target[key] = value
    return nested


def _section(path: Path, parent: dict[str, Any], name: str) -> dict[str, Any]:
    section = parent.setdefault(name, {})
    if not isinstance(section, dict):
        raise InputError(f"{path}: '{name}' is both a value and a section; write '{name}.kind'")
    return section


def dump(content: dict[str, Any]) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
