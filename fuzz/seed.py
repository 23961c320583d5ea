"""Writes a first corpus for each fuzz target, from the golden samples."""

import io
import re
import tarfile
import zipfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
GOLDEN = HERE.parent / "tests/golden"
STATE_FILES = ["key", "version", "packing", "contents", "trusted", "directory", "former", "newest", "mirror", "patches", "admitted", "requests"]


def write(target, samples):
    folder = HERE / "corpus" / target
    folder.mkdir(parents=True, exist_ok=True)
    for number, sample in enumerate(samples):
        (folder / f"seed-{number}").write_bytes(sample)


def framed(*parts):
    return b"".join(bytes([len(part)]) + part for part in parts)


def directory(version):
    """The files a and b: one in page 0 that embeds page 3, and one in pages 1 and 2."""
    keys = bytes.fromhex("0d7760289943fea6167f3ca3")
    files = bytes([2]) + keys + bytes([2, 0, 0, 1, 15, 10, 2, 1, 2, 2, 0, 1, 2, 1, 3, 0])
    pages = bytes([4]) + b"".join(bytes([1, *[page + 8 * version * (page % 2)] * 32, 20 + page]) for page in range(4))
    program = bytes([200, 4, *[40, 8, 0], *[40, 16, 1, 0] * 3, 1, 2, 5, 0, 1, 0, 2, 3])
    return framed(files, pages, program)


def archives():
    zipped, tarred = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w", zipfile.ZIP_DEFLATED) as first, tarfile.open(fileobj=tarred, mode="w") as second:
        for file in GOLDEN.glob("library-1/notices/*"):
            first.write(file, f"a/{file.name}")
            second.add(file, f"a/{file.name}")
    zim = (GOLDEN / "library-1/wiki.zim").read_bytes()
    return [zim, zim[:6] + b"\0" + zim[7:], zipped.getvalue(), tarred.getvalue(), course(), sparse_and_linked()]


def course():
    """A package whose start page has its name in CP866."""
    zipped = io.BytesIO()
    item = "<organizations><organization><title>A</title><item identifierref='r' parameters='a=1'/></organization></organizations>"
    resource = "<resources xml:base='a/'><resource identifier='r' href='%D0%B2%D0%BE%D0%B4%D0%B0.html'/></resources>"
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("imsmanifest.xml", f"<manifest>{item}{resource}</manifest>")
        archive.writestr("a/NAME.html", "<p>a")
    return zipped.getvalue().replace(b"NAME", b"\xa2\xae\xa4\xa0")


def sparse_and_linked():
    tarred = io.BytesIO()
    sparse, link = tarfile.TarInfo("a/b"), tarfile.TarInfo("c")
    sparse.size, sparse.pax_headers = 4, {"GNU.sparse.size": "9000", "GNU.sparse.map": "512,2,8000,2"}
    link.type, link.linkname = tarfile.SYMTYPE, "a/../a"
    with tarfile.open(fileobj=tarred, mode="w") as archive:
        archive.addfile(sparse, io.BytesIO(b"data"))
        archive.addfile(link)
    return tarred.getvalue()


objects = [bytes.fromhex(digits) for digits in re.findall(r"\b[0-9a-f]{20,}\b", "".join(file.read_text() for file in HERE.parent.glob("protocol/tests/golden-*.txt")))]
write("packet", [framed(sample[:-4]) for sample in objects if sample.startswith(b"BD") and len(sample) < 260])
write("page", objects)
write("archive", archives())
write("kiss", [(GOLDEN / "export-1/changes").read_bytes()[:3000]])
write("ts", objects)
write("patch", objects)
write("site", [b"/a/:x/* q=:q /b/:x/:splat 302\n/* /index.html 200\0<a href=/a/b/c?q=1><img srcset='x.png 2x'><style>@import 'a.css'</style>"])
write("directory", [bytes([policy, 50]) + directory(0) + directory(1) for policy in range(11)])
write("state", [bytes([STATE_FILES.index(file.name)]) + file.read_bytes().split(b"\n", 1)[1] for file in GOLDEN.glob("*/bd*/*") if file.name in STATE_FILES])
write("logs", [text.encode() for text in [
    'h - - [01/Jan/2020:00:00:00 +0000] "GET /a?b HTTP/1.1" 200 1 "-" "agent"\n' * 2,
    "#Fields: date time c-ip cs-method cs-uri-stem sc-status sc-bytes\n2020-01-01 00:00:00 h GET /a 200 5\n",
    '{"ts":1600000000.5,"request":{"remote_ip":"h","method":"GET","uri":"/a"},"status":200,"size":5}\n',
    "1600000000.123 5 10.0.0.1 TCP_HIT/200 9 GET http://site.example/a - NONE/- text/html\n",
    "time,visitor,path\n1600000000,v,/a\n",
    'path;weight\n"/a";1,5\n',
]])
