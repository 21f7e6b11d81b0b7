"""Writing a .mat file that MATLAB, Octave and SciPy all read alike."""

import re
import struct
from pathlib import Path
from typing import Any

from pipeline._types import Array

# The format's codes: of an element's type, and of an array's class.
_INT8, _INT32, _UINT32, _MATRIX, _UTF16 = 1, 5, 6, 14, 17
_CELL, _STRUCT, _CHAR = 1, 2, 4
_NAME_BYTES = 64


def write_mat(path: Path, numbers: dict[str, Array], texts: dict[str, Any]) -> None:
    """`texts` are strings, lists of them, and dictionaries of those.

    SciPy would write them in UTF-8, which Octave cuts short, so they go in UTF-16 as from MATLAB.
    """
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, numbers, long_field_names=True, do_compression=True, oned_as="column")
        file.writelines(_variable(name, value) for name, value in texts.items())


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def _variable(name: str, value: Any) -> bytes:
    if isinstance(value, str):
        # The three programs count a character beyond 16 bits differently, so it is spelled out.
        plain = re.sub("[\U00010000-\U0010ffff]", lambda one: f"\\U{ord(one[0]):08x}", value)
        kind, shape = _CHAR, (1, len(plain))
        data = _element(_UTF16, plain.encode("utf-16")[2:])  # in this machine's order, as the rest
    elif isinstance(value, dict):
        names = b"".join(field.encode().ljust(_NAME_BYTES, b"\0") for field in value)
        # The length of a name is a "small element", whose tag has its size in the upper half.
        data = struct.pack("=Ii", 4 << 16 | _INT32, _NAME_BYTES) + _element(_INT8, names)
        kind, shape = _STRUCT, (1, 1)
        data += b"".join(_variable("", field) for field in value.values())
    else:
        kind, shape = _CELL, (len(value), 1)
        data = b"".join(_variable("", str(item)) for item in value)
    head = _element(_UINT32, struct.pack("=II", kind, 0))
    head += _element(_INT32, struct.pack("=ii", *shape)) + _element(_INT8, name.encode())
    return _element(_MATRIX, head + data)
