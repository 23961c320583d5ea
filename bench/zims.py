"""Writing and reading ZIM archives with PyPI's libzim, which is the oracle for bdserve's own reader."""

import importlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

try:
    reader, writer = (importlib.import_module(f"libzim.{name}") for name in ["reader", "writer"])
except ImportError:
    sys.exit("this needs libzim: pip install libzim")

# A path, a title, a media type and the content.
Entry = tuple[str, str, str, bytes]


class Item(writer.Item):  # type: ignore[name-defined, misc]
    def __init__(self, entry: Entry) -> None:
        super().__init__()
        self.entry = entry

    def get_path(self) -> str:
        return self.entry[0]

    def get_title(self) -> str:
        return self.entry[1]

    def get_mimetype(self) -> str:
        return self.entry[2]

    def get_contentprovider(self) -> object:
        return writer.StringProvider(self.entry[3])

    def get_hints(self) -> dict[object, bool]:
        return {writer.Hint.FRONT_ARTICLE: self.entry[2] == "text/html"}


def write(path: Path, main_page: str, entries: Iterable[Entry], redirects: Iterable[tuple[str, str]], **metadata: str | bytes) -> None:
    with writer.Creator(path).config_indexing(False, "eng") as creator:
        creator.set_mainpath(main_page)
        for name, value in metadata.items():
            creator.add_metadata(name, value)
        for entry in entries:
            creator.add_item(Item(entry))
        for name, target in redirects:
            creator.add_redirection(name, name.replace("_", " "), target, {})


def read(path: Path) -> Iterator[tuple[str, str | tuple[str, bytes]]]:
    """Each path with the one that it redirects to, or with its media type and content."""
    archive = reader.Archive(path)
    for number in range(archive.entry_count):
        entry = archive._get_entry_by_id(number)
        if entry.is_redirect:
            yield entry.path, entry.get_redirect_entry().path
        elif archive.has_new_namespace_scheme or entry.path[0] not in "XZ":
            yield entry.path, (entry.get_item().mimetype, bytes(entry.get_item().content))
