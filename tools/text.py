"""The one place that turns a user's file into text."""

import codecs
import gzip
import io
import logging
import os
import re
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path

from packhal.hal import ConfigError

MAX_TEXT_BYTES = 4 * 2**20
MAX_STREAM_BYTES = 2**30
MAX_LINE_CHARS = 2**16

_CHUNK_BYTES = 2**16
# Cycler logs pack about 5 to 1, and a file of one repeated byte about 1000 to 1.
_MAX_GZIP_RATIO = 200

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "is a workbook (.xlsx, .ods) or a zip archive; save it as CSV or plain text",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook (.xls); save it as CSV or plain text",
    b"MATLAB 5.0 MAT": "is a MATLAB file; export it as CSV",
    b"MATLAB 7.3 MAT": "is a MATLAB file; export it as CSV",
    b"PAR1\x15": "is a Parquet file; export it as CSV",
    b"SQLite format 3": "is a database, not a text file",
    b"%PDF-": "is a PDF, not a text file",
    b"{\\rtf": "is a rich-text document; save it as plain text",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_NUL_LINE = re.compile("^\x00+$", re.MULTILINE)

# The signs of units, as they look in the right code page.
_UNIT_SIGN = re.compile("(?<![^\\W\\d_])(?:[°º][CFK]|µ[AVs]|[kmMµ]?Ω)(?![^\\W\\d_])")
_WESTERN_PAGES = ("cp1252", "mac_roman", "cp437", "cp1253")
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
_FOREIGN_WORD = re.compile(b"[\x80-\xff]{4}")

_log = logging.getLogger(__name__)


def read_text(path: str | os.PathLike[str], *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A small file as text with "\\n" line ends, however it was saved.

    `ConfigError` if it is missing, unreadable, not text or larger than `max_bytes`.
    """
    text = "".join(_text_chunks(Path(path), max_bytes)).rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ConfigError(f"{path}, line {line}: holds NUL bytes, so the file is damaged")
    return text


@contextmanager
def open_lines(
    path: str | os.PathLike[str], *, max_bytes: int = MAX_STREAM_BYTES
) -> Iterator[Iterator[str]]:
    """The lines of a file of any length, in constant memory. Raises as `read_text` does.

    Each ends in "\\n", but for a last one that had no line end. A line of NULs comes out empty.
    NULs among other text stay, since dropping them could join the halves of two numbers.
    """
    chunks = _text_chunks(Path(path), max_bytes)
    with closing(chunks):
        yield chain.from_iterable(_whole_lines(path, chunks))


def _whole_lines(path: object, chunks: Iterator[str]) -> Iterator[list[str]]:
    rest, count = "", 0
    for chunk in chunks:
        text = rest + chunk
        end = text.rfind("\n") + 1
        # A chunk is no longer than the limit, so only its first line can be.
        if (text.find("\n") if end else len(text)) > MAX_LINE_CHARS:
            raise ConfigError(
                f"{path}, line {count + 1}: is longer than the limit of {MAX_LINE_CHARS} characters"
            )
        text, rest = text[:end], text[end:]
        lines = io.StringIO(_NUL_LINE.sub("", text) if "\x00" in text else text).readlines()
        count += len(lines)
        yield lines
    if rest.strip("\x00\x1a"):
        yield [rest.rstrip("\x1a")]


def _text_chunks(path: Path, max_bytes: int) -> Generator[str, None, None]:
    chunks = _byte_chunks(path, max_bytes)
    head = next(chunks, b"")
    encoding = _encoding(path, head)
    errors = "packhal-cp1252" if encoding == "utf-8" else "replace"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), True)
    # Marks also turn up twice, and in the middle of files that were joined.
    for chunk in chain([head], chunks):
        yield decoder.decode(chunk).replace("\ufeff", "")
    yield decoder.decode(b"", final=True)


def _byte_chunks(path: Path, max_bytes: int) -> Iterator[bytes]:
    too_large = f"{path}: is larger than the limit of {max_bytes / 2**20:g} MiB"
    try:
        if path.is_dir():
            raise ConfigError(f"{path}: is a folder, not a file")
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > max_bytes:
                raise ConfigError(too_large)
            packed = file.peek(2).startswith(b"\x1f\x8b")
            source = gzip.GzipFile(fileobj=file) if packed else file
            total = 0
            while chunk := source.read(_CHUNK_BYTES):
                total += len(chunk)
                if total > max_bytes:
                    raise ConfigError(too_large)
                if packed and size and total > max(size * _MAX_GZIP_RATIO, MAX_TEXT_BYTES):
                    raise ConfigError(
                        f"{path}: unpacks to over {_MAX_GZIP_RATIO} times its size; unpack it first"
                    )
                yield chunk
    except ConfigError:
        raise
    except FileNotFoundError as error:
        raise ConfigError(f"{path}: no such file") from error
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise ConfigError(f"{path}: the gzip data is damaged or cut short ({error})") from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ConfigError(f"{path}: cannot be read: {cause}") from error


def _encoding(path: Path, head: bytes) -> str:
    for signature, complaint in _NOT_TEXT.items():
        if head.startswith(signature):
            raise ConfigError(f"{path}: {complaint}")
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    encoding = marked or _unmarked_utf16(head) or "utf-8"
    # A logger that loses power leaves runs of NULs in a file that is still text.
    sample = re.sub("(?<=[^\x00])\x00{8,}", "", head.decode(encoding, "replace"))
    if len(_CONTROL.findall(sample)) > 4 + len(sample) // 30:
        raise ConfigError(f"{path}: is not a text file")
    if encoding != "utf-8" or marked or _is_utf8(head):
        return encoding
    page = _code_page(head)
    _log.warning("%s: is not UTF-8 and was read as %s; if that is wrong, save as UTF-8", path, page)
    return page


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and separators leave a NUL in every other byte."""
    even, odd = head[0:2048:2], head[1:2048:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _is_utf8(head: bytes) -> bool:
    """True also for UTF-8 to which another program has added a few Windows bytes."""
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    stray = len(re.findall("[\udc80-\udcff]", text))
    return stray * 2 <= len(re.findall("[^\x00-\x7f]", text))


def _code_page(head: bytes) -> str:
    # Statistics cannot tell code pages apart by the odd sign in a file of numbers.
    if _FOREIGN_WORD.search(head):
        import charset_normalizer

        words = b"\n".join(line for line in head.splitlines() if not line.isascii())
        if best := charset_normalizer.from_bytes(words, cp_isolation=_OTHER_PAGES).best():
            return best.encoding
    return max(_WESTERN_PAGES, key=lambda p: len(_UNIT_SIGN.findall(head.decode(p, "replace"))))


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """A file may be plain ASCII for megabytes before its first Windows byte."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("packhal-cp1252", _as_cp1252)
