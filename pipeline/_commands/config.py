"""`sere config`. It runs no code that a config names, so that a stranger's can be looked at."""

import textwrap
from argparse import Namespace

from pipeline._config import own
from pipeline._config.compose import Request, to_yaml
from pipeline._config.own import BUILT_IN_PATHLOSS
from pipeline._config.schema import Config, RandomNetwork, declared
from pipeline._runs.requests import compose, prepare
from pipeline._study.inputs import with_placeholders
from pipeline._study.study import Study
from sere._internal import OwnFunction

# What the user's files or network function may decide, once they are loaded.
_FROM_THE_NETWORK = (
    *(f"sweep.{key}" for key in ("M", "beta", "K", "realizations", "fading_samples")),
    "store.gains",
)


def _requests(options: Namespace) -> list[Request]:
    return compose(options.arguments, options.config_dir, options.multirun)


def studies(options: Namespace) -> list[Study]:
    """Every job is checked before the first one starts."""
    return list(map(prepare, _requests(options)))


def _names_code(config: Config) -> bool:
    clusterings = (name for one in config.variants() for name in one.values_of("clustering"))
    return (
        config.pathloss.get("_target_") not in BUILT_IN_PATHLOSS
        or any(map(OwnFunction.is_name, clusterings))
        or any(list(own.uses(one)) for one in config.variants())
        or bool(getattr(config.network, "channel_function", None))
    )


def _as_a_file(request: Request) -> str:
    if not _names_code(request.config):
        return to_yaml(prepare(request).config)
    config = with_placeholders(request).config
    if isinstance(config.network, RandomNetwork) or request.home:
        return to_yaml(config)
    return to_yaml(config, [key for key in _FROM_THE_NETWORK if key not in request.explicit])


def _explained(request: Request) -> str:
    keys = declared(request.config.network.kind, request.config.cluster.kind)
    lines = (f"{name}: {one.key.meaning}" for name, one in keys.items())
    return "".join(textwrap.fill(line, 100, subsequent_indent="    ") + "\n" for line in lines)


def main(options: Namespace) -> int:
    describe = _explained if options.explain else _as_a_file
    print("---\n".join(map(describe, _requests(options))), end="")
    return 0
