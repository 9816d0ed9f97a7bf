"""Saving files so that a failure loses nothing and users' text stays text."""

import csv
import errno
import io
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TextIO

from packhal.hal import ConfigError, PackhalError, UnavailableError

_HOST_FAULTS = {errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EFBIG, errno.EMFILE, errno.ENFILE}
_MARK_BYTES = 65536
# Where a spreadsheet would start a formula: it splits rows at ; or tabs in many countries.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


@contextmanager
def atomic_write_bytes(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` once the block has ended well, and not otherwise.

    `ConfigError` for a path that cannot be written, `UnavailableError` for a full or failing disk.
    """
    with clear_errors(path):
        if _is_stream(Path(path)):
            with Path(path).open("wb") as stream:
                yield stream
            return
        target = _target(path)
        draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
        try:
            with draft.open("xb") as stream:
                with suppress(OSError):
                    shutil.copymode(target, draft)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(target)
        except BaseException:
            with suppress(OSError):
                draft.unlink()
            raise
        _sync_folder(target.parent)


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """`atomic_write_bytes` for text: UTF-8, with line ends as they are written."""
    with atomic_write_bytes(path) as stream:
        text = io.TextIOWrapper(stream, encoding="utf-8", errors="backslashreplace", newline="")
        yield text
        text.detach()


def save_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace `path` with `text`, wholly or not at all."""
    with atomic_write(path) as stream:
        stream.write(text)


def refuse_overwrite(output: str | os.PathLike[str], *inputs: str | os.PathLike[str]) -> None:
    """`ConfigError` if writing `output` would destroy one of `inputs`."""
    for source in inputs:
        with suppress(OSError):
            if Path(output).is_file() and Path(output).samefile(source):
                raise ConfigError(f"{output} is also the input; choose another name for the output")


def refuse_unrelated(output: str | os.PathLike[str], mark: bytes, what: str) -> None:
    """`ConfigError` if `output` holds anything but an earlier `what`, such as "export".

    One is known by the regular expression `mark`, near the file's start or its end.
    """
    with clear_errors(output):
        if not Path(output).is_file():
            return
        with Path(output).open("rb") as stream:
            start = stream.read(_MARK_BYTES)
            stream.seek(max(len(start), os.fstat(stream.fileno()).st_size - _MARK_BYTES))
            ends = start + stream.read(_MARK_BYTES)
    if ends.strip() and not re.search(mark, ends):
        raise ConfigError(
            f"{output} exists and is not an earlier {what}, so it is left as it is: "
            "choose another name, or remove it first"
        )


def check_writable(path: Path) -> None:
    """Raise now what saving `path` would raise later, as far as that can be known."""
    with clear_errors(path):
        if not _is_stream(Path(path)):
            tempfile.TemporaryFile(dir=_target(path).parent).close()


def refuse_existing(*outputs: Path) -> None:
    """For measurements, which cannot be made again from a file."""
    for output in outputs:
        if os.path.lexists(output):
            raise ConfigError(f"{output} exists already: choose another --out, or give --force")


class CsvWriter:
    """Rows of CSV. None and NaN become empty cells; no text can become a formula."""

    def __init__(self, stream: TextIO, header: Sequence[str], *, flush: bool = False) -> None:
        self._stream = stream
        self._flush = flush
        # The csv module quotes only the line ends that it writes itself, so no "\r" may reach it.
        self._writer = csv.writer(stream, lineterminator="\n")
        self.write(header)

    def write(self, row: Iterable[object]) -> None:
        self._writer.writerow(
            [_as_text(v) if isinstance(v, str) else v if v == v else None for v in row]
        )
        if self._flush:
            self._stream.flush()

    def write_all(self, rows: Iterable[Iterable[object]]) -> None:
        for row in rows:
            self.write(row)


@contextmanager
def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], *, keep_partial: bool = False
) -> Iterator[CsvWriter]:
    """A CSV file, saved atomically. With `keep_partial`, each row is in the file once written."""
    if not keep_partial:
        with atomic_write(path) as stream:
            yield CsvWriter(stream, header)
        return
    with (
        clear_errors(path),
        Path(path).open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream,
    ):
        yield CsvWriter(stream, header, flush=True)


def _as_text(text: str) -> str:
    return _FORMULA.sub(r"\1'", text.replace("\r\n", "\n").replace("\r", "\n"))


def _target(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))
    if target.exists() and not os.access(target, os.W_OK):
        raise ConfigError(f"cannot write {path}: the file is read-only")
    return target


def _is_stream(path: Path) -> bool:
    """A pipe or a device is written to, never replaced."""
    return path.exists() and not path.is_file()


def _sync_folder(folder: Path) -> None:
    """Make the rename outlive a power cut. Windows and some file systems cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def clear_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turns an `OSError` from writing `path` into an error that names the file and the cause."""
    try:
        if Path(path).is_dir():
            raise ConfigError(f"cannot write {path}: it is a folder")
        yield
    except (PackhalError, BrokenPipeError):
        raise
    except FileNotFoundError as error:
        raise ConfigError(f"cannot write {path}: its folder does not exist") from error
    except OSError as error:
        kind = UnavailableError if error.errno in _HOST_FAULTS else ConfigError
        raise kind(f"cannot write {path}: {error.strerror or error}") from error
