"""The checkpoint file: one JSON object a line, only ever appended to. See docs/long-runs.md."""

import codecs
import json
import os
import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

FORMAT = "lago-journal"
# The second adds constraints, the third fits, the fourth a tolerance for each constraint, and the
# fifth open bounds. A run writes the oldest that will do, which older releases read.
VERSIONS = (1, 2, 3, 4, 5)
Entry = dict[str, Any]


class JournalError(ValueError):
    """A checkpoint file cannot be used. It has been left as it was."""


_open_files: "weakref.WeakSet[FileIO]" = weakref.WeakSet()

if sys.platform == "win32":
    import msvcrt

    def _lock(file: FileIO) -> None:
        # Far beyond the end, since a lock here also keeps readers out.
        file.seek(2**30)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(file: FileIO) -> None:
        # Only a rival counts: some cluster file systems have no locks at all.
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if isinstance(error, BlockingIOError | PermissionError):
                raise

    def _close_inherited() -> None:
        # A forked worker that outlives a killed run would otherwise keep its lock.
        for file in list(_open_files):
            file.close()

    os.register_at_fork(after_in_child=_close_inherited)


def _sync_folder(folder: Path) -> None:
    """A new file's name must reach the disk too, where the file system lets us ask."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _read_all(file: FileIO) -> bytes:
    file.seek(0)
    return file.readall()


def _encode(entry: Entry) -> bytes:
    return (json.dumps(entry, allow_nan=False) + "\n").encode()


def parse(content: bytes, path: Path) -> tuple[list[tuple[int, Entry]], int]:
    """The entries with their line numbers, and how many bytes remain without a torn last line."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise JournalError(f"checkpoint {path} was saved as UTF-16; save it as UTF-8")
    entries: list[tuple[int, Entry]] = []
    end = len(codecs.BOM_UTF8) * content.startswith(codecs.BOM_UTF8)
    lines = content[end:].splitlines(keepends=True)
    opening = _encode({"format": FORMAT})[:-2]
    for number, line in enumerate(lines, start=1):
        if text := line.strip():
            try:
                entry = json.loads(text)
            except ValueError as error:
                # Before any header, only the start of ours shows that the file is ours to mend.
                ours = entries or text.startswith(opening) or opening.startswith(text)
                if ours and not b"".join(lines[number:]).strip() and _is_torn(line, error):
                    break
                entry = None
            if not entries:
                _check_header(entry, path)
            if not isinstance(entry, dict):
                raise JournalError(f"checkpoint {path} is damaged at line {number}")
            entries.append((number, entry))
        end += len(line)
    return entries, end


def _is_torn(line: bytes, error: ValueError) -> bool:
    """A write may also break off at a brace within the entry, or within a string."""
    ran_out = isinstance(error, json.JSONDecodeError) and (
        error.pos == len(error.doc) or error.msg.startswith("Unterminated")
    )
    return not line.rstrip().endswith(b"}") or (ran_out and line.endswith(b"}"))


def _check_header(entry: Any, path: Path) -> None:
    if not isinstance(entry, dict) or entry.get("format") != FORMAT:
        raise JournalError(f"checkpoint {path} is not a LAGO journal, or its first line is damaged")
    if entry.get("version") not in VERSIONS:
        raise JournalError(
            f"checkpoint {path} has format version {entry.get('version')!r}, and this release "
            f"reads up to version {VERSIONS[-1]}. For a newer format, upgrade scikit-lago"
        )


class Journal:
    """The one writer of a checkpoint file. It changes nothing before the first `append`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be a path, got {path!r}")
        self.path = Path(path).absolute()
        self._file: FileIO | None = None
        self._length = 0  # Of the file, when we last saw it
        self._end = 0  # Of its last whole entry
        self._unwritten = b""

    def _open(self) -> FileIO:
        try:
            file = FileIO(self.path, "a+")
        except OSError as error:
            raise JournalError(
                f"checkpoint {self.path} cannot be opened: {error.strerror}"
            ) from None
        try:
            _lock(file)
        except OSError:
            file.close()
            raise JournalError(
                f"checkpoint {self.path} is in use by another live run, or by an Optimizer "
                f"in this one that was not closed"
            ) from None
        _open_files.add(file)
        return file

    def _hold(self, file: FileIO) -> FileIO:
        self._let_go()
        self._file = file
        self._release: Callable[[], Any] = weakref.finalize(self, file.close)
        return file

    def _let_go(self) -> None:
        if self._file is not None:
            self._release()
            self._file = None

    def read(self) -> list[tuple[int, Entry]]:
        content = _read_all(self._hold(self._open()))
        entries, end = parse(content, self.path)
        self._unwritten = self._continue_from(content, end)
        return entries

    def _continue_from(self, content: bytes, end: int) -> bytes:
        """Returns the line break that the last entry may lack."""
        self._length, self._end = len(content), end
        last = content[:end].removeprefix(codecs.BOM_UTF8)[-1:]
        return b"" if last in b"\r\n" else b"\n"

    def append(self, entry: Entry, durable: bool = True) -> None:
        """After a failed write, the next one makes up for it."""
        self._unwritten += _encode(entry)
        self._flush(durable)

    def _changed(self) -> JournalError:
        return JournalError(f"checkpoint {self.path} was changed by something else")

    def _is_in_place(self, file: FileIO) -> bool:
        try:
            return os.path.samestat(os.fstat(file.fileno()), self.path.stat())
        except FileNotFoundError:
            return False
        except OSError:
            return True  # A folder that we can no longer search still holds the file.

    def _move_in(self, old: FileIO) -> FileIO:
        """The file was removed or replaced. What is there now gets the entries that it lacks."""
        written = _read_all(old)[: self._end] + self._unwritten
        ours = [entry for _, entry in parse(written, self.path)[0]]
        with suppress(OSError):  # Opening the file says what is wrong.
            self.path.parent.mkdir(parents=True, exist_ok=True)
        file = self._open()
        try:
            content = _read_all(file)
            theirs, end = parse(content, self.path)
            if [entry for _, entry in theirs] != ours[: len(theirs)]:
                raise self._changed()
        except BaseException:
            file.close()
            raise
        lacking = b"".join(map(_encode, ours[len(theirs) :]))
        self._unwritten = self._continue_from(content, end) + lacking
        _sync_folder(self.path.parent)
        return self._hold(file)

    def _flush(self, durable: bool) -> None:
        file = self._file or self._hold(self._open())
        if not self._is_in_place(file):
            file, durable = self._move_in(file), True
        if os.fstat(file.fileno()).st_size != self._length:
            self._let_go()
            raise self._changed()
        try:
            if self._length > self._end:
                file.truncate(self._end)
            left = self._unwritten
            while left:
                left = left[file.write(left) :]
            if durable:
                os.fsync(file.fileno())
            if self._end == 0 and sys.platform != "win32":
                _sync_folder(self.path.parent)
            self._end += len(self._unwritten)
            self._unwritten = b""
        except OSError as error:
            if error.errno:
                error.filename = str(self.path)
            raise
        finally:
            with suppress(OSError):
                self._length = os.fstat(file.fileno()).st_size

    def close(self) -> None:
        """A last chance to make up for a failed write, or for a file that has gone."""
        with suppress(OSError, ValueError):
            if self._file and (self._unwritten.strip() or not self._is_in_place(self._file)):
                self._flush(durable=True)
        self._let_go()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_file": None, "_release": None}
