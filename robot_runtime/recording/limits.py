"""The most that a file may ask for, and reading that never takes more."""

import bz2
from pathlib import Path

from robot_runtime.errors import InputError

MOST_PIXELS = 128_000_000
LARGEST_MESSAGE = 256_000_000  # bytes of a picture file, or of a bag's or a log's message or chunk
ZSTD_MARK = b"\x28\xb5\x2f\xfd"
_PIECE = 1 << 20


class TooLargeError(InputError):
    """Past a limit."""


def check_pixels(width: int, height: int, what: object) -> None:
    if width * height > MOST_PIXELS:
        raise TooLargeError(
            f"{what} is too large: it claims {width}x{height} pixels, and the limit is "
            f"{MOST_PIXELS // 10**6} megapixels. Scale it down, or remove it if it is damaged."
        )


def check_bytes(size: int, what: object) -> None:
    if size > LARGEST_MESSAGE:
        raise TooLargeError(
            f"{what} is too large: it claims {size // 10**6:,} MB, and the limit is "
            f"{LARGEST_MESSAGE // 10**6} MB. Check the file, which may be damaged."
        )


def read_bytes(path: Path) -> bytes:
    """Raises OSError as `Path.read_bytes` does."""
    with path.open("rb") as file:
        check_bytes(size := path.stat().st_size, path)
        content = file.read(size or LARGEST_MESSAGE + 1)  # a pipe has no size
    check_bytes(len(content), path)
    return content


def inflate(packed: bytes, compression: str, size: int | None, what: object) -> bytes:
    """Raises ValueError unless it unpacks to `size` bytes, which only zstd need not state."""
    import lz4.frame
    import zstandard

    check_bytes(size or 0, what)
    most = (LARGEST_MESSAGE if size is None else size) + 1
    try:
        if compression in ("", "none"):
            content = packed
        elif compression == "bz2":
            content = bz2.BZ2Decompressor().decompress(packed, most)
        elif compression == "lz4":
            content = lz4.frame.LZ4FrameDecompressor().decompress(packed, most)
        elif compression == "zstd":
            check_bytes(zstandard.frame_content_size(packed), what)
            reader = zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)
            pieces = []
            while most > 0 and (piece := reader.read(min(most, _PIECE))):
                pieces.append(piece)
                most -= len(piece)
            check_bytes(sum(map(len, pieces)), what)
            content = b"".join(pieces)
        else:
            raise ValueError(f"unknown compression {compression!r}")
    except (OSError, EOFError, RuntimeError, zstandard.ZstdError) as error:
        raise ValueError("it does not unpack") from error
    if size is not None and len(content) != size:
        raise ValueError("it unpacks to another size than it claims")
    return content
