"""A ZIP file with one JSON document and the raw arrays to which it refers."""

import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from secrets import token_hex
from typing import Any

import numpy as np

from mixedformula.errors import DataError, MixedFormulaError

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


def path_of(given: Any) -> Path:
    """The path that a user gave."""
    if not isinstance(given, str | os.PathLike):
        raise MixedFormulaError(f"path must be a file's name, not a {type(given).__name__}.")
    return Path(given).expanduser()


class Writer:
    """The arrays of a document that is being made."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def array(self, values: np.ndarray) -> dict[str, Any]:
        """Keep an array, and return the reference to it."""
        if values.dtype.name not in _DTYPES:
            raise TypeError(f"an array of {values.dtype}")
        name = f"arrays/{len(self.arrays)}"
        self.arrays[name] = values.astype(values.dtype.newbyteorder("<"), copy=False)
        return {"member": name, "dtype": values.dtype.name, "shape": list(values.shape)}

    def write(self, path: Path, document: dict[str, Any]) -> None:
        """Write beside the file and then rename, so that a failure leaves the old one whole."""
        text = json.dumps({"format": FORMAT, "version": VERSION} | document, allow_nan=False)
        target = path.resolve()
        if not target.parent.is_dir():
            raise FileNotFoundError(f"There is no folder {str(path.parent)!r}. Make it first.")
        draft = target.with_name(f".{token_hex(8)}.tmp")
        try:
            with open(draft, "xb") as file:
                with zipfile.ZipFile(file, "w") as archive:
                    # A ZipInfo has a constant date, so one fit always gives the same bytes.
                    archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
                    for name, values in self.arrays.items():
                        archive.writestr(zipfile.ZipInfo(name), values.tobytes())
                file.flush()
                os.fsync(file.fileno())
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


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
def reading(path: Path) -> Iterator[Reader]:
    """Open a file. Whatever goes wrong while its contents are used is told as damage to it."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                reader = Reader(archive, os.fstat(file.fileno()).st_size)
                _check_version(path, reader.document)
                yield reader
        except UnreadableError:
            raise
        except Exception as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise UnreadableError(
                f"{str(path)!r} is cut short, damaged or not a saved fit ({reason}). "
                "Restore it from a copy, or fit and save the model again."
            ) from error


def _check_version(path: Path, document: dict[str, Any]) -> None:
    version = document["version"]
    if document["format"] != FORMAT or type(version) is not int or version < 1:
        raise ValueError("its format is another")
    if version > VERSION:
        raise UnreadableError(
            f"{str(path)!r} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade mixedformula to open it."
        )
