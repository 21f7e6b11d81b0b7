"""The public `Network`, and the library's own ways to read one."""

from sere._network.network import Network

__all__ = ["Network"]
