"""A reader who clicks through one site at random, and notes whatever goes wrong."""

import itertools
import random
import threading
import time
import urllib.parse
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import rig
from reading.scene import Failure, require

from walk import tab
from walk.publisher import Publisher
from walk.tab import Tab

# Longer than the period of any page here, which is about ten flat cycles at most.
STUCK_SECONDS = 45
MARKS = itertools.count(1)


@dataclass
class Wait:
    """A countdown that had a signal from its first promise to its end."""

    url: str
    promised_seconds: float
    late_seconds: float

    @property
    def allowed_seconds(self) -> float:
        return 2 + self.promised_seconds / 10


@dataclass
class Record:
    counts: Counter[str] = field(default_factory=Counter)
    waits: list[Wait] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def add_problem(self, problem: str) -> None:
        print(f"PROBLEM {problem}", flush=True)
        self.problems.append(problem)


class Reader:
    def __init__(self, publisher: Publisher, rng: random.Random, record: Record) -> None:
        self.publisher = publisher
        self.scene = publisher.scene
        self.browser = publisher.scene.chromium
        self.rng = rng
        self.record = record
        self.mark = 0

    def walk(self, clicks: int) -> None:
        """The signal is lost after a third of the clicks, and the site is rebuilt after half of them."""
        self.browser.start_afresh()
        self.watch_tab()
        self.attempt("the cold start", self.open_front_page)
        generator = threading.Thread(target=self.publisher.rebuild)
        for number in range(clicks):
            if number == clicks // 2:
                generator.start()
                self.record.counts["rebuilds"] += 1
            click = self.click_without_signal if number == clicks // 3 else self.click
            self.attempt(f"click {number + 1}", click)
            self.record.counts["clicks"] += 1
            [extra] = self.rng.choices([None, self.reload, self.back_and_forward, self.use_second_tab], [75, 10, 10, 5])
            if extra:
                self.attempt(f"{extra.__name__} after click {number + 1}", extra)
        generator.join()
        self.attempt("the end", self.reload_until_rebuilt)

    def attempt(self, label: str, step: Callable[[], object]) -> None:
        try:
            step()
        except (Failure, OSError) as failure:
            self.record.add_problem(f"{self.publisher.site.name}, {label}: {failure}")
            self.scene.relay.is_cut = False
            self.browser.start_afresh()
            self.watch_tab()
            self.leave(lambda: self.browser.open(self.scene.base))
            self.wait_for("the front page, to go on from", self.has_opened)

    # What the reader does

    def open_front_page(self) -> None:
        self.leave(lambda: self.browser.open(self.scene.base))
        self.read_page()

    def click(self) -> None:
        here = self.current()
        if here.status != 200:
            self.go_back()
            here = self.current()
        place = self.rng.randrange(len(here.links))
        link = here.links[place]
        if link.url.endswith(".zip"):
            self.download(place, link.url)
        elif "#" in link.url and is_same_document(link.url, here.url):
            self.press(place)
            self.wait_for(f"the view {link.url}", lambda now: now.url == link.url)
            self.check_embedded_files()
        else:
            self.leave(lambda: self.press(place))
            self.read_page(is_patient=self.rng.random() < 0.6, expects_anchor=True)

    def click_without_signal(self) -> None:
        """Tries pages until one is not here. That must say so, and open by itself once the signal is back."""
        if self.current().status != 200:
            self.go_back()
        here = self.current()
        self.scene.cut_signal()
        self.record.counts["lost signals"] += 1
        for url in [link.url for link in here.links if not link.url.endswith(".zip") and not is_same_document(link.url, here.url)]:
            self.leave(lambda: self.browser.open(url))  # noqa: B023 - It is called at once.
            now = self.wait_for(f"an answer for {url} with no signal", lambda now: now.mark != self.mark)
            if now.is_countdown:
                require("a countdown says that there is no signal", now.heading == "No signal", now.heading)
                break
        self.scene.relay.is_cut = False
        self.read_page(is_timed=False)

    def download(self, place: int, url: str) -> None:
        saved, expected = self.browser.downloads / url.rsplit("/", 1)[1], self.publisher.ask_nginx(url).body
        self.leave(lambda: self.press(place))
        is_saved = rig.until(lambda: saved.exists() and saved.read_bytes() == expected, STUCK_SECONDS)
        require(f"{url} is saved whole", is_saved, self.scene.describe_tab())
        saved.unlink()
        self.record.counts["downloads"] += 1
        if self.current().is_countdown:
            self.wait_for("the countdown says that the file is here", lambda now: now.heading in ("It is here", "It has begun to arrive"))
            self.go_back()

    def reload(self) -> None:
        self.record.counts["reloads"] += 1
        self.leave(lambda: self.browser.value("location.reload()"))
        self.read_page()

    def back_and_forward(self) -> None:
        if self.browser.value("navigation.canGoBack"):
            self.go_back()
            self.move_in_history("history.forward()")

    def go_back(self) -> None:
        self.record.counts["Backs"] += 1
        self.move_in_history("history.back()")

    def move_in_history(self, script: str) -> None:
        url = self.current().url
        self.leave(lambda: self.browser.value(script))
        now = self.wait_for(script, lambda now: (now.mark != self.mark or now.url != url) and not now.is_countdown)
        # Editions are not compared: here a browser shows what it has cached without asking, as it does with nginx.
        self.check_against_nginx(now)

    def use_second_tab(self) -> None:
        """Reads the front page in another tab, while this one may still await its files."""
        self.record.counts["second tabs"] += 1
        first_tab = self.browser.new_tab()
        self.watch_tab()
        self.open_front_page()
        self.browser.close_tab()
        self.browser.switch_to(first_tab)
        self.check_embedded_files()

    def reload_until_rebuilt(self) -> None:
        def shows_second_edition() -> bool:
            self.open_front_page()
            return self.current().editions[0] == 2

        require("the second edition is served in the end", rig.until(shows_second_edition, STUCK_SECONDS, 1))

    # Driving the tab

    def watch_tab(self) -> None:
        self.browser.devtools("Page.addScriptToEvaluateOnNewDocument", source=tab.WATCHER)

    def press(self, place: int) -> None:
        self.browser.click(f"(//a[@href])[{place + 1}]")

    def leave(self, action: Callable[[], object]) -> None:
        self.mark = next(MARKS)
        # An empty tab has no session storage.
        set_mark = f"location.host && sessionStorage.clear(); window.mark = {self.mark}"
        require("the tab answers", rig.until(lambda: self.browser.value(set_mark), STUCK_SECONDS))
        action()

    def has_opened(self, now: Tab) -> bool:
        return now.mark != self.mark and not now.is_countdown and now.url.startswith("http")

    def current(self) -> Tab:
        return self.wait_for("a document", lambda _: True)

    def wait_for(self, label: str, holds: Callable[[Tab], bool], seconds: float = STUCK_SECONDS) -> Tab:
        deadline, now = time.monotonic() + seconds, None
        while time.monotonic() < deadline:
            now = tab.read(self.browser)
            if now and holds(now):
                return now
            time.sleep(0.05)
        shown = f"{now.url} says {now.heading!r} and awaits {now.awaited}" if now else "the tab is still loading"
        raise Failure(f"stuck waiting for {label}: {shown}; at the receiver wait {rig.status()['pending']}")

    # What must hold

    def read_page(self, is_patient: bool = True, is_timed: bool = True, expects_anchor: bool = False) -> None:
        """Waits for the next page, and checks it. An impatient reader moves on while its pictures are awaited."""
        now = self.wait_for("the page to open", self.has_opened)
        if now.promised_at and is_timed:
            wait = Wait(now.url, now.promised_seconds, now.opened_at - now.promised_at - now.promised_seconds)
            self.record.waits.append(wait)
            if wait.late_seconds > wait.allowed_seconds:
                self.record.add_problem(f"{now.url} was promised in {wait.promised_seconds:.0f} s, and opened {wait.late_seconds:.1f} s later than that")
        self.check_against_nginx(now)
        if expects_anchor:
            self.wait_for("the page to scroll to its anchor", lambda now: now.is_at_anchor, 5)
        if is_patient:
            now = self.check_embedded_files()
        require(f"page, script, style and logo of one edition at {now.url}", len(set(now.editions)) <= 1, now.editions)

    def check_against_nginx(self, now: Tab) -> None:
        answer = self.publisher.ask_nginx(now.url)
        require(f"status {answer.status} at {now.url}, as on nginx", now.status == answer.status, now.status)
        if answer.status == 200:
            require(f"the heading {answer.heading!r} at {now.url}", now.heading == answer.heading, now.heading)
        else:
            self.record.counts["dead links"] += 1

    def check_embedded_files(self) -> Tab:
        # The lazy pictures and the video are at the end.
        self.browser.value("scrollTo(0, document.body.scrollHeight); void document.querySelector('video')?.play().catch(() => {})")
        now = self.wait_for("the page's files", lambda now: not now.awaited or bool(now.script_errors))
        broken = [url for url in now.failed if self.publisher.ask_nginx(url).status == 200]
        require(f"no file fails at {now.url} that nginx has", not broken, [*broken, *self.browser.console_errors()[-8:]])
        require(f"no script fails at {now.url}", not now.script_errors, now.script_errors)
        return now


def is_same_document(first: str, second: str) -> bool:
    return urllib.parse.urldefrag(first).url == urllib.parse.urldefrag(second).url
