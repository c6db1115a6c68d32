"""Writing a file so that it appears whole or not at all."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from typing import BinaryIO

from beam_sketch.core._errors import ParameterError
from beam_sketch.io._paths import first_line, is_local, is_remote
from beam_sketch.io._remote import remote_files

_ACCESS_LIST = "system.posix_acl_access"


def checked_target(path: str | os.PathLike[str], *, folder: bool = False) -> str:
    """A path that can be written, so that a long job does not fail at its last step."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ParameterError(f"expected the path to write to, not {path!r}")
    text = os.fspath(path).removeprefix("file://")
    if not is_local(text):
        if not is_remote(text) or not remote_files().serves(text):
            raise ParameterError(f"cannot write {text}: no filesystem that is installed writes it")
        if text.endswith("/") and not folder:
            raise ParameterError(f"cannot write {text}: it is a folder")
        return text
    target = os.path.realpath(os.path.expanduser(text))
    if not folder and (os.path.isdir(target) or text.endswith(os.sep)):
        raise ParameterError(f"cannot write {text}: it is a folder")
    # Only the path as it was given leads from /dev/stdout to a pipe.
    exists = os.path.exists(text) or os.path.lexists(target)
    if exists and not (os.path.isfile(target) or os.path.isdir(target)):
        raise ParameterError(f"cannot write {text}: it is not a regular file")
    parent = target if folder else os.path.dirname(target)
    while not os.path.exists(parent):
        parent = os.path.dirname(parent)
    if not os.path.isdir(parent) or not os.access(parent, os.W_OK):
        raise ParameterError(f"cannot write {text}: {parent} is not a writable folder")
    return target


def discard(path: str) -> bool:
    """Delete a file, if it is there, and say whether it was."""
    if not is_local(path):
        return remote_files().discard(path)
    try:
        os.unlink(path)
    except FileNotFoundError:
        return False
    return True


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once the block ends without an error.

    A local file keeps its permissions, and a symbolic link to it stays a link.
    """
    path = os.path.realpath(path) if is_local(path) else path
    folder, name = os.path.split(path)
    temporary = os.path.join(folder, f".{name}.{uuid.uuid4().hex}.tmp")
    if not is_local(path):
        remote = remote_files()
        try:
            with remote.create(temporary) as file:
                yield file
            remote.rename(temporary, path)
        except OSError as error:
            raise ParameterError(f"cannot write {path}: {first_line(error)}") from error
        finally:
            with contextlib.suppress(OSError):
                remote.discard(temporary)
        return
    try:
        os.makedirs(folder or ".", exist_ok=True)
        with _create_like(temporary, path) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise ParameterError(f"cannot write {path}: {first_line(error)}") from error
    finally:
        with contextlib.suppress(OSError):
            os.unlink(temporary)


@contextlib.contextmanager
def _create_like(path: str, model: str) -> Iterator[BinaryIO]:
    """Create a file that is at no moment open to more users than `model`, if that exists."""
    replaces = os.path.exists(model)
    mode = 0o600 if replaces else 0o666
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if replaces and os.name == "posix":
            _copy_permissions(model, file.fileno())
        yield file


def _copy_permissions(model: str, descriptor: int) -> None:
    """Give an open file the owner, group, access list and mode of `model`, as far as we may."""
    wanted = os.stat(model)
    mode = stat.S_IMODE(wanted.st_mode)
    for owner, group in ((-1, wanted.st_gid), (wanted.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    if os.fstat(descriptor).st_gid != wanted.st_gid:
        # Those rights were meant for another group.
        mode &= ~stat.S_IRWXG
    elif hasattr(os, "setxattr"):
        with contextlib.suppress(OSError):  # One that the folder gave it.
            os.removexattr(descriptor, _ACCESS_LIST)
        with contextlib.suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(model, _ACCESS_LIST))
    # Some filesystems have one mode for all files, and refuse any other.
    with contextlib.suppress(PermissionError):
        os.fchmod(descriptor, mode)
