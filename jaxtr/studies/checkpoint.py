"""The file in which a study saves its finished runs. Later releases must go on reading it.

Format 1, with little-endian integers:

    "jaxtr study\\n", the format (4 bytes)
    the commit: where the body ends (8 bytes), and its CRC-32 (4 bytes)
    the body, as arrays in NumPy's .npy format:
        a JSON text, with the study's `Identity` and the names of the columns
        for each save, the indices of the new rows and then their part of each column

A save appends, and only then moves the commit, in one write within a disk sector. So it costs only
its new rows, and whatever a kill or a full disk leaves beyond the commit is ignored.
"""

import contextlib
import io
import json
import os
import struct
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxtr.studies.batch.ledger import Ledger
from jaxtr.studies.identity import Identity

_MAGIC, _FORMAT = b"jaxtr study\n", 1
_HEAD = struct.Struct(f"<{len(_MAGIC)}sIQI")
_SECONDS_BETWEEN_SAVES = 2.0
_MOST_ROWS_UNSAVED = 50_000  # The caller waits for the last save, so it must be small.


@contextlib.contextmanager
def kept(path: Any, identity: Identity, ledger: Ledger) -> Iterator[Callable[[], None]]:
    """Enter the file's runs in the ledger, or create the file. Gives a function to call often.

    That saves when it is time to. The last save comes on exit, for whatever reason.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, or None; got {path!r}.")
    path = os.fspath(path)
    try:
        if not os.path.exists(path):
            _create(path, {"identity": identity._asdict(), "columns": [*_columns(ledger)]})
        file = io.FileIO(path, "r+")
    except OSError as error:
        cause = f"The checkpoint {path!r} cannot be written: {error.strerror}."
        raise OSError(error.errno, f"{cause} Choose another path.") from error
    with file:
        _lock(file)
        saver = _Saver(file, ledger, _load(file, identity, ledger))
        try:
            yield saver.save_if_due
        finally:
            saver.save()


class _Saver:
    def __init__(self, file: io.FileIO, ledger: Ledger, columns: list[np.ndarray]) -> None:
        self._file, self._ledger, self._columns = file, ledger, columns
        self._is_saved, self._saved_at = ledger.is_finished.copy(), time.perf_counter()
        self._has_warned = False

    def save_if_due(self) -> None:
        unsaved = np.count_nonzero(self._ledger.is_finished) - np.count_nonzero(self._is_saved)
        is_late = time.perf_counter() - self._saved_at >= _SECONDS_BETWEEN_SAVES
        if is_late or (unsaved > _MOST_ROWS_UNSAVED and not self._has_warned):
            self.save()
            self._saved_at = time.perf_counter()

    def save(self) -> None:
        """Add the new runs. A study is worth more than its file, so a failure only warns."""
        new = np.flatnonzero(self._ledger.is_finished & ~self._is_saved)
        if not new.size:
            return
        try:
            _append(self._file, [new, *(each.take(new, 0) for each in self._columns)])
            self._is_saved[new] = True
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"The checkpoint {self._file.name!r} cannot be written: {error.strerror}. It "
                    "keeps its earlier runs. The study goes on, and saves the rest once it can.",
                    RuntimeWarning,
                    stacklevel=2,
                )


def _columns(ledger: Ledger) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(ledger.results)
    named = {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    return named | {"was_handed_over": ledger.was_handed_over}


def _create(path: str, description: dict[str, Any]) -> None:
    """Under another name at first, so that a kill leaves a whole file or none."""
    draft = f"{path}.{os.getpid()}.tmp"
    try:
        with io.FileIO(draft, "w+") as file:
            _write(file, _HEAD.pack(_MAGIC, _FORMAT, _HEAD.size, 0))
            _append(file, [np.array(json.dumps(description))])
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def _append(file: io.FileIO, arrays: list[np.ndarray]) -> None:
    file.seek(0)  # The commit is read anew, since Ctrl-C may have cut the last save short.
    *kind, end, crc = _HEAD.unpack(file.read(_HEAD.size))
    file.seek(end)
    for array in arrays:
        for data in _as_npy(array):
            _write(file, data)
            end, crc = end + len(data), zlib.crc32(data, crc)
    os.fsync(file.fileno())
    file.seek(0)
    _write(file, _HEAD.pack(*kind, end, crc))
    os.fsync(file.fileno())


def _as_npy(array: np.ndarray) -> tuple[bytes, Any]:
    """What `np.save` would write, without its copies, and with counts in as few bytes as fit."""
    if array.dtype.kind == "i" and array.size and array.min() >= 0:
        array = array.astype(np.min_scalar_type(array.max()))
    # The format has no name for JAX's narrow dtypes, such as bfloat16.
    is_named = np.issubdtype(array.dtype, np.number) or array.dtype.kind in "bU"
    kind, header = array.dtype.str if is_named else f"|V{array.itemsize}", io.BytesIO()
    fields = {"descr": kind, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue(), np.ravel(array).view(np.uint8)


def _write(file: io.FileIO, data: Any) -> None:
    while len(data):
        data = data[file.write(data) :]


def _lock(file: io.FileIO) -> None:
    """Two writers would ruin the file. Windows and some network file systems have no such lock."""
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _refusal(file, "is in use by another study", "Wait for that to end") from None


def _load(file: io.FileIO, identity: Identity, ledger: Ledger) -> list[np.ndarray]:
    """Check the file and enter its runs. Returns the ledger's columns, in the file's order."""
    content = file.readall()
    if len(content) < _HEAD.size or not content.startswith(_MAGIC):
        raise _refusal(file, "is damaged, or is not a file that multistart wrote")
    _, version, end, crc = _HEAD.unpack_from(content)
    if version != _FORMAT:
        cause = f"has format {version}, so it is damaged or from a later release"
        raise _refusal(file, cause, "Upgrade jaxtr")
    if not _HEAD.size < end <= len(content):
        raise _refusal(file, "is damaged: it has been cut short")
    if zlib.crc32(memoryview(content)[_HEAD.size : end]) != crc:
        raise _refusal(file, "is damaged: its checksum is wrong")

    body, columns = io.BytesIO(content), _columns(ledger)
    body.seek(_HEAD.size)
    description = json.loads(str(np.load(body, allow_pickle=False)))
    differences, names = identity.differences(description["identity"]), description["columns"]
    if differences or not columns.keys() >= set(names):
        cause = f"belongs to a study with {' and '.join(differences or ['other outputs'])}"
        raise _refusal(file, cause, "Repeat the call that wrote it, delete it")
    in_order = [columns[name] for name in names]
    while body.tell() < end:
        rows = np.load(body, allow_pickle=False)
        for column in in_order:
            part = np.load(body, allow_pickle=False)
            column[rows] = part.view(column.dtype) if part.dtype.kind == "V" else part
        ledger.is_finished[rows] = True
    return in_order


def _refusal(file: io.FileIO, cause: str, remedy: str = "Restore it, delete it") -> ValueError:
    return ValueError(
        f"The checkpoint {file.name!r} {cause}. It is unchanged. {remedy}, or choose another path."
    )
