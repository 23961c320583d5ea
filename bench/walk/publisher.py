"""Puts the editions of a site on air, and the same files on nginx for comparison."""

import random
import re
import shutil
import time
import urllib.error
import urllib.parse
from dataclasses import dataclass
from pathlib import Path

import nginx
import rig
from reading import zim
from reading.scene import Scene

from walk.sites import Site

REBUILD_SECONDS = 4
# The cycle, were every page to air equally often. It is long enough that rare pages get a countdown.
FLAT_CYCLE_SECONDS = 3
CACHE_SHARE = 0.2


@dataclass
class Answer:
    status: int
    heading: str | None
    body: bytes


class Publisher:
    def __init__(self, site: Site, scene: Scene, seed: int) -> None:
        self.site = site
        self.scene = scene
        self.seed = seed
        self.archive = scene.folder / "site.zim"
        self.nginx_port = scene.port + 10

    def files(self, edition: int) -> dict[str, bytes]:
        files = self.site.make(random.Random(self.seed), edition)
        return {name: content.encode() if isinstance(content, str) else content for name, content in files.items()}

    def write_folder(self, folder: Path, edition: int, seconds: float = 0) -> None:
        files = self.files(edition)
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
            time.sleep(seconds / len(files))

    def write_archive(self, edition: int) -> None:
        contents = {f"C/{name}": content for name, content in self.files(edition).items()}
        draft = self.archive.with_name("draft.zim")
        zim.write(draft, "C/Home", contents, {})
        draft.replace(self.archive)

    def start(self) -> None:
        """Starts nginx, the server, and a receiver that has nothing yet."""
        scene, copy = self.scene, self.scene.folder / "copy"
        # The editions have the same names and headings, so nginx keeps the first.
        self.write_folder(copy / self.site.sub_path.strip("/"), 1)
        directives = f"root {copy}; default_type text/html; index index.html Home;"
        scene.programs.append(nginx.start(scene.folder / "nginx", self.nginx_port, directives))
        if self.site.is_zim:
            self.write_archive(1)
            scene.sources = ["--pages", self.archive]
        else:
            self.write_folder(scene.site, 1)
        scene.server_flags = {}
        packed_bytes = scene.plan(scene.sources)["packed_bytes"]
        scene.server_flags["--rate"] = f"{packed_bytes * 8 // FLAT_CYCLE_SECONDS}bps"
        scene.start_server()
        scene.start_client("--cache-size", str(int(packed_bytes * CACHE_SHARE)))

    def rebuild(self) -> None:
        """Makes the second edition as a generator does: it empties the folder, and takes its time to fill it."""
        if self.site.is_zim:
            self.write_archive(2)
            return
        for entry in self.scene.site.iterdir():
            if entry.is_dir():
                shutil.rmtree(entry)
            else:
                entry.unlink()
        self.write_folder(self.scene.site, 2, REBUILD_SECONDS)

    def ask_nginx(self, url: str) -> Answer:
        """What nginx gives for the path of one of the receiver's addresses."""
        try:
            with rig.HTTP.open(f"http://127.0.0.1:{self.nginx_port}{urllib.parse.urlsplit(url).path}") as response:
                body = response.read()
        except urllib.error.HTTPError as error:
            return Answer(error.code, None, b"")
        heading = re.search(rb"<h1>(.*?)</h1>", body)
        return Answer(200, heading[1].decode() if heading else None, body)
