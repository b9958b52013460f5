"""Writing files so that a failure loses nothing."""

import os
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rtdsl.errors import InputError


def require_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what writing ``path`` would raise after a long solve."""
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"cannot write {target}: it is a folder")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {target}: there is no folder {target.parent}")
        probe = _beside(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Leave at ``path`` either what was there before, or all of ``data``. A file keeps its mode and owner."""
    require_writable(path)
    target = Path(path).resolve()  # write through a link, not over it
    scratch = _beside(target)
    try:
        if target.exists() and not target.is_file():  # a device or a pipe cannot be replaced
            target.write_bytes(data)
            return
        with scratch.open("wb") as file:
            _copy_access(target, scratch)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def exclusive(path: Path, reason: str) -> Iterator[None]:
    """Claims ``path`` for one writer, or raises `InputError` with the ``reason``.

    The claim is the system's lock on a hidden file beside it, so it ends with the process, however that ends.
    """
    target = path.resolve()
    claim = target.with_name(f".{target.name}.lock")
    while True:
        with claim.open("ab") as file:
            if not _lock(file.fileno()):
                raise InputError(f"cannot write {path}: {reason}")
            if claim.exists() and os.path.samestat(claim.stat(), os.fstat(file.fileno())):  # else it was just removed
                try:
                    yield
                finally:
                    with suppress(OSError):  # Windows keeps a file that is open
                        claim.unlink()
                return


def _lock(descriptor: int) -> bool:
    """False if another holds the lock. A file system without locks is taken on trust."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError | PermissionError)
    return True


def _copy_access(source: Path, target: Path) -> None:
    """As far as the system allows, and nothing if there is no ``source``."""
    try:
        before = source.stat()
    except OSError:
        return
    if sys.platform != "win32":
        for owner in (-1, before.st_uid):  # the group is often allowed where the owner is not
            with suppress(OSError):
                os.chown(target, owner, before.st_gid)
        with suppress(OSError):
            target.chmod(stat.S_IMODE(before.st_mode))


def _beside(target: Path) -> Path:
    return target.with_name(f".rtdsl-{secrets.token_hex(6)}.tmp")
