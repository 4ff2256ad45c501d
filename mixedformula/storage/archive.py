"""A ZIP file with one JSON document and the raw arrays to which it refers."""

import json
import os
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, Protocol

import numpy as np

from mixedformula.errors import DataError

FORMAT, VERSION = "mixedformula fit", 2
_DOCUMENT = "model.json"
# The only types of array that a file may hold. None of them can contain a Python object.
_DTYPES = {
    *"bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64".split(),  # noqa: SIM905
    *(
        f"{kind}64[{unit}]"
        for kind in ("datetime", "timedelta")
        for unit in ("s", "ms", "us", "ns")
    ),
}


class UnreadableError(DataError):
    """A file is not a saved fit that this version can open."""


class Writer:
    """Collects a document's arrays while it is encoded, and then writes them all to a file."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def array(self, values: np.ndarray) -> dict[str, Any]:
        """Keep an array for writing, and return the reference that stands for it in the JSON."""
        if values.dtype.name not in _DTYPES:
            raise TypeError(f"an array of {values.dtype}")
        name = f"arrays/{len(self.arrays)}"
        self.arrays[name] = np.asarray(values, values.dtype.newbyteorder("<"))
        return {"member": name, "dtype": values.dtype.name, "shape": list(values.shape)}

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Run a block, and forget the arrays that it added if it raises an exception."""
        n_arrays = len(self.arrays)
        try:
            yield
        except Exception:
            self.arrays = dict(list(self.arrays.items())[:n_arrays])
            raise

    def write(self, file: BinaryIO, document: dict[str, Any]) -> None:
        """Write the ZIP file: the document as JSON, and each kept array as little-endian bytes."""
        text = json.dumps({"format": FORMAT, "version": VERSION} | document, allow_nan=False)
        with zipfile.ZipFile(file, "w") as archive:
            # A ZipInfo has a constant date, so one fit always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
            for name, values in self.arrays.items():
                archive.writestr(zipfile.ZipInfo(name), values.tobytes())


class ArraySource(Protocol):
    """A place from which decoding takes a document's arrays.

    `size` is an upper bound on the length of any array or index, so that a damaged file cannot ask
    for more memory than its size justifies.
    """

    size: int

    def array(self, reference: dict[str, Any]) -> np.ndarray:
        """Return the array for a reference that `Writer.array` made."""


class Preview:
    """A writer's arrays as a reader will see them, for testing a value before it is written."""

    size = sys.maxsize

    def __init__(self, writer: Writer) -> None:
        self._writer = writer

    def array(self, reference: dict[str, Any]) -> np.ndarray:
        """Return the array for a reference that `Writer.array` made."""
        return self._writer.arrays[reference["member"]].astype(reference["dtype"], copy=False)


class Reader:
    """An open saved file of `size` bytes, with its parsed JSON as `document`.

    A reader never returns more bytes in all than the file has, whatever the file's headers claim.
    """

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive = archive
        self.size = size
        self._unread_bytes = size
        self.document = json.loads(self._member(_DOCUMENT))

    def _member(self, name: str) -> bytes:
        """Return the bytes of one member of the ZIP file, which must be stored uncompressed."""
        member = self._archive.getinfo(name)
        if member.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{name} is compressed")
        self._unread_bytes -= max(member.file_size, member.compress_size)
        if self._unread_bytes < 0:
            raise ValueError("its members are larger than the file")
        return self._archive.read(member)

    def array(self, reference: dict[str, Any]) -> np.ndarray:
        """Read the array for a reference that `Writer.array` made, checking its type and shape."""
        if reference["dtype"] not in _DTYPES:
            raise ValueError(f"{reference['dtype']!r} is not a type of array")
        dtype = np.dtype(reference["dtype"])
        shape = reference["shape"]
        if not all(0 <= length <= self.size for length in shape):
            raise ValueError("an array is larger than the file")
        stored = np.frombuffer(self._member(reference["member"]), dtype.newbyteorder("<"))
        return stored.astype(dtype).reshape(shape)


@contextmanager
def reading(file: BinaryIO, name: str) -> Iterator[Reader]:
    """Yield a Reader of an open file, which messages call `name`.

    Any exception in the block is taken for damage to the file, and raised as UnreadableError.
    """
    try:
        size = file.seek(0, os.SEEK_END)
        with zipfile.ZipFile(file) as archive:
            reader = Reader(archive, size)
            _check_version(name, reader.document)
            yield reader
    except UnreadableError:
        raise
    except Exception as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise UnreadableError(
            f"{name!r} is cut short, damaged or not a saved fit ({reason}). "
            "Restore it from a copy, or fit and save the model again."
        ) from error


def _check_version(name: str, document: dict[str, Any]) -> None:
    """Raise an error unless the document is a saved fit in a format that this release reads."""
    version = document["version"]
    if document["format"] != FORMAT or type(version) is not int or version < 1:
        raise ValueError("its format is another")
    if version > VERSION:
        raise UnreadableError(
            f"{name!r} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade mixedformula to open it."
        )
