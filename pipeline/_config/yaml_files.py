"""Reading and writing YAML, without YAML 1.1's octal and base-60 numbers."""

import re
from pathlib import Path
from typing import Any

import yaml

from pipeline._config.values import DECIMAL, decimal
from pipeline._errors import InputError
from sere._internal import text_of

MAX_CONFIG_BYTES = 2**22
SUFFIXES = (".yaml", ".yml")
MAX_DEPTH = 20
MAX_VALUES, MAX_ALIASED_VALUES = 1_000_000, 10_000
_SCHEMES = ("sweep", "scheme")
_NUMBER = "tag:yaml.org,2002:float"
_REPLACED = {_NUMBER, "tag:yaml.org,2002:int", "tag:yaml.org,2002:timestamp"}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag not in _REPLACED]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._values = self._aliased = 0
        self._extents: dict[int, tuple[int, int]] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Within the limits, before anything is built: aliases can make a short file huge."""
        event, before = self.peek_event(), self._values
        self._depth += 1
        node = super().compose_node(parent, index) if self._depth <= MAX_DEPTH else None
        self._depth -= 1
        if isinstance(event, yaml.AliasEvent):  # one that holds itself has no extent yet
            size, height = self._extents.get(id(node), (MAX_VALUES, 0))
            self._values, self._aliased = before + size, self._aliased + size
        else:
            inner = node.value if isinstance(node, yaml.CollectionNode) else ()
            inner = [pair[1] for pair in inner] if isinstance(node, yaml.MappingNode) else inner
            self._values += 1
            height = 1 + max((self._extents[id(one)][1] for one in inner), default=0)
            self._extents[id(node)] = self._values - before, height
        limits = {
            f"it is nested over {MAX_DEPTH} levels deep": self._depth + height > MAX_DEPTH,
            f"its aliases stand for over {MAX_ALIASED_VALUES:,} values": self._aliased
            > MAX_ALIASED_VALUES,
            f"it holds over {MAX_VALUES:,} values": self._values > MAX_VALUES,
        }
        for problem in (problem for problem, passed in limits.items() if passed):
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)
        return node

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
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {str(error.strerror).lower()}") from None
    if not 0 < len(data) <= MAX_CONFIG_BYTES:
        raise InputError(f"{path}: it is empty, or over the limit of {MAX_CONFIG_BYTES:,} bytes")
    text = text_of(data).replace(":\xa0", ": ")  # pasted from a web page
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
    package = re.search(r"^\s*#\s*@package\s+(\S+)", text, re.MULTILINE)
    return nested(path, content), package[1] if package else None


def nested(
    source: object,
    content: dict[Any, Any],
    into: dict[str, Any] | None = None,
    path: tuple[str, ...] = (),
) -> dict[str, Any]:
    """With `a.b` as the key b of the section a. A scheme's name stays whole."""
    into = {} if into is None else into
    for dotted, value in content.items():
        *sections, key = str(dotted).strip().split(".", 0 if path == _SCHEMES else MAX_DEPTH)
        target = into
        for name in [*sections, key] if isinstance(value, dict) else sections:
            if not isinstance(target := target.setdefault(name, {}), dict):
                raise InputError(
                    f"{source}: '{name}' is both a value and a section; write '{name}.kind'"
                )
        if isinstance(value, dict):
            nested(source, value, target, (*path, *sections, key))
        elif not isinstance(target.get(key), dict):
            target[key] = value
        elif value is not None:
            raise InputError(f"{source}: '{key}' is both a value and a section; write '{key}.kind'")
    return into


def dump(content: dict[str, Any]) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
