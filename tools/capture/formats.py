"""CSV and .npy files that are whole and valid after every block."""

import io
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from packhal.tools.boards.adc import Rows
from packhal.tools.files import check_writable, clear_errors, refuse_existing

_NUMBER_FORMATS = {"time_s": "%.7f", "temperature_c": "%.2f"}


class CaptureFile:
    def __init__(self, path: Path, file: io.FileIO, dtype: np.dtype[np.void]) -> None:
        self._path = path
        self._file = file
        self._dtype = dtype
        self._is_npy = path.suffix.lower() == ".npy"
        self._names = dtype.names or ()
        formats = (
            _NUMBER_FORMATS.get(name, "%.9g") if dtype[name].kind == "f" else "%d"
            for name in self._names
        )
        self._line = ",".join(formats) + "\n"
        self._rows = self._size = 0
        self._append(self._npy_header() if self._is_npy else f"{','.join(self._names)}\n".encode())

    def write(self, rows: Rows) -> None:
        """All of them, or none if the disk is full."""
        if not self._is_npy:
            text = "".join([self._line % row for row in rows.tolist()])
            self._append(text.replace("nan", "").encode())
            return
        self._append(rows.tobytes())
        self._rows += len(rows)
        with clear_errors(self._path):
            self._file.seek(0)
            self._file.write(self._npy_header())
            self._file.seek(self._size)

    def _npy_header(self) -> bytes:
        """Its length never changes: numpy leaves room for the count to grow."""
        header = io.BytesIO()
        layout = {"descr": self._dtype.descr, "fortran_order": False, "shape": (self._rows,)}
        np.lib.format.write_array_header_1_0(header, layout)
        return header.getvalue()

    def _append(self, data: bytes) -> None:
        with clear_errors(self._path):
            try:
                rest = memoryview(data)
                while rest:
                    rest = rest[self._file.write(rest) :]
            except OSError:
                with suppress(OSError):
                    self._file.truncate(self._size)
                raise
        self._size += len(data)


def dated_csv(stem: str) -> Path:
    return Path(f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}.csv")


def check_output(path: Path, force: bool) -> Path:
    """Raises now what would otherwise go wrong after the measurements."""
    check_writable(path)
    if not force:
        refuse_existing(path)
    return path


@contextmanager
def open_capture(path: Path, dtype: np.dtype[np.void]) -> Iterator[CaptureFile]:
    with clear_errors(path):
        file = io.FileIO(path, "w")
    with file:
        yield CaptureFile(path, file, dtype)
        if path.is_file():
            with clear_errors(path):
                os.fsync(file.fileno())
