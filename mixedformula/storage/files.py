"""Checking the path of a saved fit, and replacing the file there either whole or not at all."""

import errno
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from secrets import token_hex
from typing import BinaryIO

from mixedformula._arguments import described
from mixedformula.errors import MixedFormulaError

_OTHER_KINDS = {stat.S_IFIFO: "a pipe", stat.S_IFSOCK: "a socket"}
_REMEDY = "Give the name of an ordinary file, such as 'fit.mf'."


class FolderError(MixedFormulaError, IsADirectoryError):
    """A path names a folder, where a file is needed."""


def file_path(argument: object) -> Path:
    """Return a user's `path` argument as a Path, with ``~`` expanded.

    The path must name an ordinary file, a link to one, or nothing yet. A folder, pipe, socket or
    device is an error.
    """
    if not isinstance(argument, str | os.PathLike):
        raise MixedFormulaError(f"path must be a file's name, not {described(argument)}.")
    text = os.fsdecode(argument)
    path = Path(os.path.expanduser(text))
    # Path would drop the last part of "results/" or "results/.", and name a file "results".
    if os.path.basename(text) in ("", ".", "..") or path.is_dir():
        raise FolderError(f"{text!r} names a folder. {_REMEDY}")
    status = _status(path)
    if status is not None and not stat.S_ISREG(status.st_mode):
        kind = _OTHER_KINDS.get(stat.S_IFMT(status.st_mode), "a device")
        raise MixedFormulaError(f"{text!r} is {kind}, which cannot hold a saved fit. {_REMEDY}")
    return path


def _status(path: Path) -> os.stat_result | None:
    """Return the status of the file at a path, or None if there is no such file."""
    try:
        return path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file to write and read, which replaces `path` if the block succeeds.

    If `path` is a symbolic link, the link stays and the file to which it points is replaced.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Make it first.")
    old_status = _status(target)
    # Renaming asks only the folder's permission, and would override the file's own.
    if old_status is not None and not os.access(target, os.W_OK):
        message = "The file is read-only. Make it writable, or save under another name"
        raise PermissionError(errno.EACCES, message, str(path))
    draft = target.with_name(f".{token_hex(8)}.tmp")
    file = _create_draft(draft, private=old_status is not None)
    try:
        with file:
            if old_status is not None:
                _copy_permissions(target, old_status, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _create_draft(draft: Path, private: bool) -> BinaryIO:
    """Create and open a new file, which only its owner can open if `private` is true.

    The draft of an existing file is private until it has been given that file's permissions.
    """
    mode = 0o600 if private else 0o666
    try:
        return open(draft, "xb+", opener=lambda name, flags: os.open(name, flags, mode))
    except OSError as error:
        message = f"No file can be made in this folder ({error.strerror}). Save to another"
        raise OSError(error.errno, message, str(draft.parent)) from None


def _copy_permissions(target: Path, old_status: os.stat_result, draft: Path) -> None:
    """Give the draft the old file's owner, group and permissions, as far as the system allows."""
    if hasattr(os, "chown"):
        for owner in (old_status.st_uid, -1):  # only an administrator can give a file away
            with suppress(OSError):
                os.chown(draft, owner, old_status.st_gid)
                break
    with suppress(OSError):  # some file systems have no permissions
        shutil.copystat(target, draft)  # with any access control list
        # Permissions that were granted to one group must not pass to another.
        if draft.stat().st_gid != old_status.st_gid:
            draft.chmod(stat.S_IMODE(old_status.st_mode) & ~stat.S_IRWXG)
