"""A scheduler that runs already. Dask's own configuration supplies TLS."""

from distributed import Client

from pipeline._clusters.client import ClientExecutor
from pipeline._config.schema import Remote
from pipeline._errors import InputError


class RemoteExecutor(ClientExecutor):
    def connect(self) -> None:
        settings = self.study.config.cluster
        assert isinstance(settings, Remote)
        self.quieten()
        try:
            self.client = Client(settings.address, timeout=10, set_as_default=False)
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            cause = f"; {error.__cause__}" if error.__cause__ else ""
            raise InputError(
                f"cluster.address: cannot reach {settings.address} ({error}{cause})"
            ) from None
        self.stack.callback(self.client.close)
        super().connect()
