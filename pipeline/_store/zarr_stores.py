"""A run's folder as Zarr sees it. Apart from `folder`, which workers use without loading Zarr."""

import asyncio
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from pipeline._store.folder import STORE, Folder


def zarr_store(folder: Folder, read_only: bool, name: str = STORE) -> Store:
    if folder.is_local:
        return _DurableStore(folder.path(name), read_only=read_only)
    options = {"use_listings_cache": False}
    return FsspecStore.from_url(f"{folder.name}/{name}".rstrip("/"), options, read_only=read_only)


class _DurableStore(LocalStore):
    """Syncs around each rename: else a power cut can empty a chunk that held finished work.

    Its temporary files lie outside the store, where no reader trips over them.
    """

    def set_sync(self, key: str, value: Any) -> None:
        self._check_writable()
        Folder(self.root.parent).write(f"{self.root.name}/{key}", value.to_bytes())

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not (self.root / key).exists():  # the lock makes this run the only writer
            await self.set(key, value)
