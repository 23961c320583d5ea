"""Writes small ZIM archives. libzim cannot write the old kind, whose entries are spread over namespaces."""

import hashlib
import itertools
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path

MAGIC = 72173914
HEADER = struct.Struct("<IHH16sIIQQQQIIQ")
REDIRECT = 0xFFFF
NO_PAGE = 0xFFFFFFFF
UNCOMPRESSED = b"\x01"
MEDIA_TYPES = {"": "text/html", ".css": "text/css", ".js": "text/javascript", ".png": "image/png"}


def starts(first: int, parts: Iterable[bytes]) -> list[int]:
    """Where each of the parts starts, and then where the last one ends."""
    return list(itertools.accumulate(map(len, parts), initial=first))


def write(path: Path, main_page: str, contents: Mapping[str, bytes], redirects: Mapping[str, str]) -> None:
    """Names start with their namespace, as in `C/Home`. The archive is of the new kind if its main page is in `C`."""
    names = sorted([*contents, *redirects])
    entries = []
    for name in names:
        namespace, key = name.encode().split(b"/", 1)
        if name in redirects:
            fields = struct.pack("<HBcII", REDIRECT, 0, namespace, 0, names.index(redirects[name]))
        else:
            media_type = list(MEDIA_TYPES).index(Path(name).suffix)
            fields = struct.pack("<HBcIII", media_type, 0, namespace, 0, 0, list(contents).index(name))
        # The title that follows the key is empty.
        entries.append(fields + key + b"\0\0")

    blob_starts = starts(4 * (len(contents) + 1), contents.values())
    cluster = UNCOMPRESSED + struct.pack(f"<{len(blob_starts)}I", *blob_starts) + b"".join(contents.values())
    media_types = "".join(f"{media_type}\0" for media_type in MEDIA_TYPES.values()).encode() + b"\0"

    count = len(names)
    entry_list_at = HEADER.size + len(media_types)
    title_list_at = entry_list_at + 8 * count
    cluster_list_at = title_list_at + 4 * count
    *entry_starts, cluster_at = starts(cluster_list_at + 8, entries)
    lists = struct.pack(f"<{count}Q{count}IQ", *entry_starts, *range(count), cluster_at)
    version = (6, 1) if main_page.startswith("C/") else (5, 0)
    places = (entry_list_at, title_list_at, cluster_list_at, HEADER.size)
    header = HEADER.pack(MAGIC, *version, bytes(16), count, 1, *places, names.index(main_page), NO_PAGE, cluster_at + len(cluster))
    archive = header + media_types + lists + b"".join(entries) + cluster
    path.write_bytes(archive + hashlib.md5(archive).digest())
