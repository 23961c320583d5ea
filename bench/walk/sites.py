"""Four generated sites, each in two editions. A few of their links and pictures lead nowhere, as on real sites."""

import random
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from browser import noise_picture
from reading.files import document

Files = dict[str, str | bytes]
WORDS = ["rain", "river", "seed", "stone", "cloud", "field", "harbour", "lamp", "north", "market", "bridge", "winter", "salt", "thread", "copper", "island"]
# The width of logo.png is this plus the edition.
LOGO_WIDTH = 30


@dataclass
class Site:
    name: str
    # Makes the files of an edition. Equal seeds give equal links and pictures in all editions.
    make: Callable[[random.Random, int], Files]
    sub_path: str = "/"
    is_zim: bool = False


def prose(rng: random.Random, words: int) -> str:
    return "<p>" + " ".join(f"{rng.choice(WORDS)}{rng.randrange(1000)}" for _ in range(words))


def links(targets: list[str]) -> str:
    return "<ul>" + "".join(f"<li><a href='{target}'>{target}</a>" for target in targets) + "</ul>"


def page(title: str, body: str, edition: int, root: str = "") -> str:
    head = f"<meta name=edition content={edition}><link rel=stylesheet href={root}theme.css><script src={root}theme.js></script>"
    return document(title, f"<img id=logo src={root}logo.png>{body}", head)


def theme(rng: random.Random, edition: int) -> Files:
    """The files that every page embeds. They keep their names in a rebuild, and each tells its edition."""
    return {
        "theme.css": f"body {{ position: relative; z-index: {edition} }} /* {rng.randbytes(3000).hex()} */",
        "theme.js": f"window.edition = {edition} /* {rng.randbytes(3000).hex()} */",
        "logo.png": noise_picture(LOGO_WIDTH + edition, random.Random(edition)),
    }


def drawing(rng: random.Random) -> str:
    points = " ".join(str(rng.randrange(100)) for _ in range(3000))
    return f'<svg xmlns="http://www.w3.org/2000/svg" width="100" height="100"><polyline id="shape" stroke="black" points="{points}"/></svg>'


def manual(rng: random.Random, edition: int) -> Files:
    """Chapters that link to each other's anchors, each with more SVG figures than a browser has connections."""
    chapters = [f"chapter-{number}/" for number in range(30)]
    files = theme(rng, edition)
    files["index.html"] = page("The manual", links(chapters), edition)
    files["icons.svg"] = drawing(rng)
    for chapter in chapters:
        figures = [f"figure-{number}.svg" for number in range(rng.choice([0, 0, 8]))]
        files.update({chapter + figure: drawing(rng) for figure in figures})
        anchors = [f"../{other}#section-{rng.randrange(4)}" for other in rng.sample(chapters, 6)]
        body = links([*anchors, "../", "#section-3", ".." + rng.choice(["/chapter-1", "/appendix.html"])])
        body += "<svg><use href='../icons.svg#shape'/></svg>" + "".join(f"<img src={figure}>" for figure in figures)
        body += "".join(f"<h2 id=section-{number}>Section {number}</h2>{prose(rng, 700)}" for number in range(4))
        files[chapter + "index.html"] = page(chapter, body, edition, "../")
    return files


@cache
def film(number: int) -> bytes:
    with tempfile.NamedTemporaryFile(suffix=".webm") as file:
        source = f"testsrc2=size=160x120:rate=10:duration={4 + number}"
        subprocess.run(["ffmpeg", "-v", "error", "-y", "-f", "lavfi", "-i", source, "-c:v", "libvpx", "-b:v", "100k", file.name], check=True)
        return Path(file.name).read_bytes()


def media(rng: random.Random, edition: int) -> Files:
    """Albums with lazy pictures, video and downloads."""
    albums = [f"album-{number}.html" for number in range(20)]
    files = theme(rng, edition)
    files["index.html"] = page("The albums", links(albums), edition)
    files.update({f"films/{number}.webm": film(number) for number in range(3)})
    files.update({f"packs/{number}.zip": rng.randbytes(40_000) for number in range(6)})
    for number, album in enumerate(albums):
        pictures = [f"pictures/{number}-{place}.png" for place in range(4)]
        files.update({picture: noise_picture(80, rng) for picture in pictures})
        body = links([*rng.sample(albums, 7), "./", f"packs/{rng.randrange(6)}.zip"])
        body += f"<a download href=packs/{rng.randrange(6)}.zip>Save all</a>" + prose(rng, 2000)
        body += f"<picture><source srcset={pictures[0]}><img src={pictures[1]}></picture>"
        body += "".join(f"<img loading=lazy width=80 height=80 src={picture}>" for picture in pictures[2:])
        if number % 3 == 0:
            body += f"<video muted src=films/{rng.randrange(3)}.webm></video>"
        if number % 7 == 0:
            body += "<img src=pictures/lost.png>"
        files[album] = page(album, body, edition)
    return files


ROUTER = """
    const views = { VIEWS };
    async function show() {
        const name = location.hash.slice(2) || "0";
        const [view, rows] = await Promise.all([views[name](), fetch(`/app/data/${name}.json`).then(response => response.json())]);
        if (name != (location.hash.slice(2) || "0")) return;
        document.querySelector("output").textContent = view.render(rows);
        document.querySelector("output").dataset.hash = location.hash;
    }
    addEventListener("hashchange", show);
    show();"""


def app(rng: random.Random, edition: int) -> Files:
    """Tools below a sub-path, whose views are modules that load their data when they are clicked."""
    tools, views = [f"tools/{number}.html" for number in range(16)], range(12)
    files = theme(rng, edition)
    files["assets/router.js"] = ROUTER.replace("VIEWS", ", ".join(f'{view}: () => import("./view-{view}.js")' for view in views))
    for view in views:
        files[f"assets/view-{view}.js"] = f"export const render = rows => `View {view} has ${{rows.length}} rows` /* {rng.randbytes(8000).hex()} */"
        files[f"data/{view}.json"] = str([rng.randrange(10**6) for _ in range(3000)])
    for name in ["index.html", *tools]:
        targets = [f"/app/{tool}" for tool in rng.sample(tools, 5)] + [f"#/{view}" for view in rng.sample(views, 4)]
        body = links([*targets, "/app/"]) + "<output></output><script type=module src=/app/assets/router.js></script>" + prose(rng, 3000)
        files[name] = page(name, body, edition, "/app/")
    return files


def encyclopedia(rng: random.Random, edition: int) -> Files:
    """Articles without an extension, with lazy pictures as on Wikipedia."""
    articles = ["Home", *(f"{word.title()}_{number}" for word in WORDS for number in range(3))]
    files = theme(rng, edition)
    for article in articles:
        files[f"pictures/{article}.png"] = noise_picture(70, rng)
        targets = [other + rng.choice(["", "#History"]) for other in rng.sample(articles, 8)]
        body = links([*targets, "./", rng.choice(["Home", "Unwritten"])]) + f"<h2 id=History>History</h2>{prose(rng, 2500)}"
        files[article] = page(article, f"{body}<img loading=lazy src=pictures/{article}.png>", edition)
    return files


SITES = [Site("manual", manual), Site("media", media), Site("app", app, sub_path="/app/"), Site("zim", encyclopedia, is_zim=True)]
