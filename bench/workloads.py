"""Made-up logs for the benchmarks: what cold clients and readers ask of a site."""

import csv
import gzip
import os
import random
import re
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import quote, unquote, urljoin, urlsplit

START = 1_000_000_000


def site_files(site):
    """The URL paths of the files that bdserve broadcasts."""
    paths = []
    for folder, folders, names in os.walk(site, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found = (Path(folder, name) for name in names if not name.startswith("."))
        paths += ["/" + quote(str(file.relative_to(site))) for file in found if file.is_file()]
    return sorted(paths)


def write_log(file, requests):
    """Writes (seconds, visitor, path) rows as a log that bdlab reads."""
    with open(file, "w", newline="") as out:
        rows = csv.writer(out)
        rows.writerow(["time", "visitor", "path"])
        rows.writerows((START + at, f"v{visitor}", path) for at, visitor, path in requests)
    return file


class Document(HTMLParser):
    """The links of one page, and all that a browser fetches to show it."""

    def __init__(self, site, files, path):
        super().__init__()
        self.site, self.files, self.path = site, files, path
        self.links, self.embeds = [], []
        self.feed(self.read(path))

    def read(self, path):
        return (self.site / unquote(path[1:])).read_text(errors="replace")

    def note(self, found, base, url):
        url = urlsplit(urljoin(base, url or ""))
        path = url.path + "index.html" * url.path.endswith("/")
        if url.netloc or path not in self.files or path == self.path or path in found:
            return
        found.append(path)
        if found is self.embeds and path.endswith(".css"):
            for imported in re.findall(r"""@import\s+(?:url\()?["']?([^"')\s;]+)""", self.read(path)):
                self.note(found, path, imported)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        if tag == "a":
            self.note(self.links, self.path, attrs.get("href"))
        elif tag in ("img", "script"):
            self.note(self.embeds, self.path, attrs.get("src"))
        elif tag == "link" and re.search("stylesheet|icon", attrs.get("rel") or ""):
            self.note(self.embeds, self.path, attrs.get("href"))


def readers(site, count, pages, pause):
    """Each reader starts at the front page and follows random links, fetching no file twice."""
    rng, files, documents = random.Random(1), set(site_files(site)), {}
    for visitor in range(count):
        path, fetched = "/index.html", set()
        for page in range(pages):
            if path not in documents:
                documents[path] = Document(site, files, path)
            for wanted in [path, *documents[path].embeds]:
                if wanted == path or wanted not in fetched:
                    fetched.add(wanted)
                    yield page * pause, visitor, wanted
            onward = [link for link in documents[path].links if link.endswith(".html")]
            path = rng.choice(onward or ["/index.html"])


def wikispeedia(data, site):
    """Writes the link graph as a site of like-sized pages, and yields the players' clicks."""

    def rows(name):
        with gzip.open(data / name, "rt") as lines:
            return [line.rstrip("\n").split("\t") for line in lines if line.strip() and line[0] != "#"]

    rng = random.Random(1)
    names = {name: f"{index}.html" for index, (name,) in enumerate(rows("articles.tsv.gz"))}
    links = {name: "" for name in names}
    for source, target in rows("links.tsv.gz"):
        links[source] += f"<a href={names[target]}></a>"
    site.mkdir()
    for name, file in names.items():
        (site / file).write_bytes(f"{links[name]}<plaintext>".encode() + rng.randbytes(8000))
    paths = (max(row, key=lambda cell: cell.count(";")) for row in rows("paths_finished_derived.tsv.gz"))
    clicks = ((visitor, name) for visitor, path in enumerate(paths) for name in path.split(";") if name in names)
    for index, (visitor, name) in enumerate(clicks):
        yield index // 10, visitor, "/" + names[name]
