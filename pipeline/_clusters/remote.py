"""A scheduler that runs already. Dask's own configuration supplies TLS."""

import json
from pathlib import Path
from time import monotonic, sleep

from distributed import Client

from pipeline._clusters.client import ClientExecutor
from pipeline._config.schema import Remote
from pipeline._errors import InputError

PATIENCE_SECONDS = 10
_MOST_FILE_BYTES = 2**20


class RemoteExecutor(ClientExecutor):
    def connect(self) -> None:
        settings = self.study.config.cluster
        assert isinstance(settings, Remote)
        self.quieten()
        key, address = "address", settings.address
        if settings.scheduler_file:
            key, address = "scheduler_file", _address_in(settings.scheduler_file)
        try:
            self.client = Client(address, timeout=PATIENCE_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            cause = f"; {error.__cause__}" if error.__cause__ else ""
            raise InputError(f"cluster.{key}: cannot reach {address} ({error}{cause})") from None
        self.stack.callback(self.client.close)
        super().connect()


def _address_in(scheduler_file: str) -> str:
    """A scheduler that has just started gets a moment to write it. Dask would wait for ever."""
    deadline = monotonic() + PATIENCE_SECONDS
    while True:
        try:
            with Path(scheduler_file).expanduser().open("rb") as file:
                return str(json.loads(file.read(_MOST_FILE_BYTES))["address"])
        except OSError as error:
            fault = f"cannot be read ({error.strerror})"
        except (ValueError, KeyError, TypeError):
            fault = "is not the JSON with an address that a Dask scheduler writes"
        if monotonic() > deadline:
            raise InputError(f"cluster.scheduler_file: {scheduler_file} {fault}")
        sleep(0.2)
