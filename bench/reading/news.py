"""“What's new” lists what a reader would call news, and nothing else."""

import os

from reading.files import Files, document, png, write
from reading.rows import rows, wait_for_row
from reading.scene import Scene, require

NEWS = "/.bdisk/new"
SUBJECTS = ["Ants", "Bees", "Clouds", "Dunes", "Eels", "Ferns", "Geese", "Hills"]


def lessons(folder: str, footer: str = "") -> Files:
    """`footer` may have {second} in it, which differs from page to page."""
    return {
        f"{folder}/{subject}.html": document(f"{subject} in {folder}", f"<p>All about {subject}.<footer>Our school. {footer.format(second=10 + number)}</footer>")
        for number, subject in enumerate(SUBJECTS)
    }


def air_old_library(scene: Scene, notices: Files) -> None:
    """All files have one old date, so nothing is news at first."""
    write(scene.site, {**lessons("science"), **lessons("art"), **lessons("music"), **notices})
    for file in scene.site.rglob("*"):
        os.utime(file, (1_600_000_000, 1_600_000_000))
    scene.sources = [f"--mount=/{folder.name}={folder}" for folder in sorted(scene.site.iterdir())]
    scene.broadcast({})
    scene.open(NEWS)
    require("no news at first", not rows(scene), scene.describe_tab())


def swapped_days(scene: Scene) -> None:
    """A notice that has the same words in another order is news."""
    air_old_library(scene, {"notices/sport.html": document("Sport", "<p>Football is on Monday and swimming is on Friday this week.")})
    scene.update({"notices/sport.html": document("Sport", "<p>Football is on Friday and swimming is on Monday this week.")})
    wait_for_row(scene, NEWS, "Sport")


def date_moved_in_three_notices(scene: Scene) -> None:
    """The same edit in three notices is not taken for a new footer."""
    titles = ["Class one", "Class two", "Class three"]

    def notices(date: str) -> Files:
        return {f"notices/{title}.html": document(title, f"<p>The exam of {title} is on {date} in the hall.") for title in titles}

    air_old_library(scene, notices("12 March"))
    scene.update(notices("19 March"))
    for title in titles:
        wait_for_row(scene, NEWS, title)
    scene.look("news")


def scanned_notice(scene: Scene) -> None:
    """A picture that is put among the notices is news."""
    air_old_library(scene, {"notices/sport.html": document("Sport")})
    scene.update({"notices/closed-on-friday.png": png(200)})
    wait_for_row(scene, NEWS, "closed-on-friday.png")


def times_in_footers(scene: Scene) -> None:
    """A mount whose footers got the time of its build is no news, though it is a small part of the library."""
    air_old_library(scene, {"notices/sport.html": document("Sport")})
    scene.update({**lessons("science", "Built at 09:41:{second}."), "notices/trip.html": document("The trip")})
    wait_for_row(scene, NEWS, "The trip")
    require("only the new notice is listed", [row.title for row in rows(scene)] == ["The trip"], scene.describe_tab())


IN_CHROMIUM = [swapped_days, date_moved_in_three_notices, scanned_notice, times_in_footers]
