"""The files that the cases put on air."""

import io
import random
import wave
from collections.abc import Mapping
from pathlib import Path

from browser import noise_picture

from reading import zim

# The --page-size of every case. A file of this size shares its page with no other, so it can be held back alone.
PAGE_SIZE = 4096
Files = Mapping[str, str | bytes]
RNG = random.Random(1)


def document(title: str, body: str = "", head: str = "") -> str:
    start = "<!doctype html><meta charset=utf-8><meta name=viewport content='width=device-width'><link rel=icon href='data:,'>"
    return f"{start}<title>{title}</title>{head}<h1>{title}</h1>{body}"


def noise(size: int) -> bytes:
    return RNG.randbytes(size)


def noise_comment() -> str:
    """A comment for a script or a style sheet. A file that gets a new one cannot come as a patch."""
    return f"/* {noise(PAGE_SIZE).hex()} */"


def png(side: int = 64) -> bytes:
    return noise_picture(side, RNG)


def svg(number: int) -> str:
    return f'<svg xmlns="http://www.w3.org/2000/svg" width="20" height="20"><rect id="shape" width="20" height="20" fill="#{number:06}"/></svg>'


def sound(seconds: float = 0.5) -> bytes:
    """A WAV file of 8,000 bytes a second, which both <audio> and <video> play."""
    buffer = io.BytesIO()
    with wave.open(buffer, "wb") as file:
        file.setparams((1, 1, 8000, 0, "NONE", ""))
        file.writeframes(noise(int(8000 * seconds)))
    return buffer.getvalue()


def padded(content: str | bytes) -> bytes:
    """Spaces fill the content up to a page. They mean nothing in any type of file here, and cost no air."""
    return (content.encode() if isinstance(content, str) else content).ljust(PAGE_SIZE)


def write(folder: Path, files: Files) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(padded(content))


def write_zim(path: Path, namespace: str = "C") -> None:
    """A small encyclopedia, whose root leads to `Home`. Archives of the old kind have their articles in namespace `A`."""
    style = "<link rel=stylesheet href=style.css>"
    articles = {
        "Home": document("The encyclopedia", "<a href=Water>Water</a>", style),
        "Water": document("Water", "<a href=Home>Home</a>", style),
        "style.css": "h1 { color: green }",
    }
    contents = {f"{namespace}/{name}": padded(content) for name, content in articles.items()}
    zim.write(path, f"{namespace}/Home", {**contents, "M/Title": b"Encyclopedia"}, {f"{namespace}/H2O": f"{namespace}/Water"})
