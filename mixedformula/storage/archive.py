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

FORMAT, VERSION = "mixedformula fit", 1
_DOCUMENT = "model.json"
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
    """The arrays of a document that is being made."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def array(self, values: np.ndarray) -> dict[str, Any]:
        """Keep an array, and return the reference to it."""
        if values.dtype.name not in _DTYPES:
            raise TypeError(f"an array of {values.dtype}")
        name = f"arrays/{len(self.arrays)}"
        self.arrays[name] = np.asarray(values, values.dtype.newbyteorder("<"))
        return {"member": name, "dtype": values.dtype.name, "shape": list(values.shape)}

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Forget the arrays that a block kept, if it fails."""
        count = len(self.arrays)
        try:
            yield
        except Exception:
            self.arrays = dict(list(self.arrays.items())[:count])
            raise

    def write(self, file: BinaryIO, document: dict[str, Any]) -> None:
        """Write the document, and the arrays that were kept for it."""
        text = json.dumps({"format": FORMAT, "version": VERSION} | document, allow_nan=False)
        with zipfile.ZipFile(file, "w") as archive:
            # A ZipInfo has a constant date, so one fit always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
            for name, values in self.arrays.items():
                archive.writestr(zipfile.ZipInfo(name), values.tobytes())


class ArraySource(Protocol):
    """Where decoding finds a document's arrays. None of them is longer than `size`."""

    size: int

    def array(self, reference: dict[str, Any]) -> np.ndarray:
        """The array to which a document refers."""


class Preview:
    """A writer's arrays as a reader will find them, to try a value before it is written."""

    size = sys.maxsize

    def __init__(self, writer: Writer) -> None:
        self._writer = writer

    def array(self, reference: dict[str, Any]) -> np.ndarray:
        """The array to which a document refers."""
        return self._writer.arrays[reference["member"]].astype(reference["dtype"], copy=False)


class Reader:
    """An open file. It never yields more bytes than the file has."""

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive, self.size, self._unread = archive, size, size
        self.document = json.loads(self._member(_DOCUMENT))

    def _member(self, name: str) -> bytes:
        member = self._archive.getinfo(name)
        if member.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{name} is compressed")
        self._unread -= max(member.file_size, member.compress_size)
        if self._unread < 0:
            raise ValueError("its members are larger than the file")
        return self._archive.read(member)

    def array(self, reference: dict[str, Any]) -> np.ndarray:
        """The array to which a document refers."""
        if reference["dtype"] not in _DTYPES:
            raise ValueError(f"{reference['dtype']!r} is not a type of array")
        dtype, shape = np.dtype(reference["dtype"]), reference["shape"]
        if not all(0 <= length <= self.size for length in shape):
            raise ValueError("an array is larger than the file")
        stored = np.frombuffer(self._member(reference["member"]), dtype.newbyteorder("<"))
        return stored.astype(dtype).reshape(shape)


@contextmanager
def reading(file: BinaryIO, name: str) -> Iterator[Reader]:
    """Read a file. Whatever goes wrong while its contents are used is told as damage to it."""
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
    version = document["version"]
    if document["format"] != FORMAT or type(version) is not int or version < 1:
        raise ValueError("its format is another")
    if version > VERSION:
        raise UnreadableError(
            f"{name!r} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade mixedformula to open it."
        )
