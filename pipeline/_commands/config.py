"""`sere config`."""

from argparse import Namespace

from pipeline._config.sources import to_yaml
from pipeline._runs.requests import compose, prepare
from pipeline._study.study import Study


def studies(options: Namespace) -> list[Study]:
    """Every job is checked before the first one starts."""
    return list(map(prepare, compose(options.arguments, options.config_dir, options.multirun)))


def main(options: Namespace) -> int:
    print("---\n".join(to_yaml(study.config) for study in studies(options)), end="")
    return 0
