"""Test hosts in network namespaces of their own, and the programs that run on them.

The hosts are joined only to each other, so no packet can leave the machine.
"""

import argparse
import atexit
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
GROUP, PORT = "239.255.66.68", 7468
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
running = []


def arguments(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--bin", type=Path, default=ROOT / "target/release", help="the folder of the built programs")
    return parser


def begin(options, memory=False):
    """Moves this script to a new namespace, and gives a folder that goes when it ends."""
    if os.environ.get("RIG_PROCESS") != str(os.getpid()):
        os.environ["RIG_PROCESS"] = str(os.getpid())
        os.execvp("unshare", ["unshare", "-rn" if os.getuid() else "-n", sys.executable, *sys.argv])
    os.environ["PATH"] = f"{options.bin.resolve()}:{os.environ['PATH']}"
    work = Path(tempfile.mkdtemp(dir="/dev/shm" if memory else None))
    atexit.register(lambda: ([program.stop() for program in reversed(running[:])], shutil.rmtree(work, ignore_errors=True)))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    HERE.shell("ip link set lo up")
    return work


class Program:
    """A process that is stopped when the script ends. Its stdout and stderr are its log."""

    def __init__(self, command, ready=None, **flags):
        self.file = tempfile.NamedTemporaryFile("ab")
        self.process = subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, stdout=self.file, stderr=self.file, **flags)
        self.pid = self.process.pid
        running.append(self)
        if ready:
            self.wait_for(ready)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def log(self):
        return Path(self.file.name).read_text(errors="replace")

    def wait_for(self, text, count=1, seconds=300):
        until(lambda: self.has_ended() or self.log().count(text) >= count, seconds, pause=0.002)
        if self.log().count(text) < count:
            sys.exit(f"no {text!r} in:\n{self.log()}")

    def has_ended(self):
        """It is not reaped, so its CPU time can still be read."""
        return bool(os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT))

    def mib(self, field="VmRSS"):
        return int(re.search(field + r":\s+(\d+)", Path(f"/proc/{self.pid}/status").read_text())[1]) / 1024

    def cpu_seconds(self):
        """Of all its threads, from the process's own CPU clock."""
        return time.clock_gettime((~self.pid << 3) | 2)

    def stop(self):
        if self in running:
            running.remove(self)
            self.process.send_signal(signal.SIGCONT)
            self.process.terminate()
        return self.process.wait()


class Host:
    def __init__(self, prefix=None):
        if prefix is None:
            self.pid = Program(["unshare", "--net", "sh", "-c", "ip link set lo up; echo up; exec sleep 7200"], "up").pid
            prefix = ["nsenter", "--net", "--target", str(self.pid)]
        else:
            self.pid = os.getpid()
        self.prefix = prefix

    def shell(self, script):
        return subprocess.run([*self.prefix, "sh", "-ec", script], check=True, stdout=subprocess.PIPE, text=True).stdout

    def start(self, *command, ready=None):
        return Program([*self.prefix, *command], ready)

    def server(self, site, state, *flags):
        return self.start("bdserve", "--pages", site, "--state-dir", state, *flags, ready="sending to")

    def client(self, state, *flags):
        return self.start("bdclient", "--state-dir", state, *flags, ready="listening to" if "--once" in flags else "metrics at")

    def lose(self, percent):
        """Drops this share of the UDP packets that arrive. A batch would go whole, so see `cut_batches`."""
        self.shell(f"nft 'flush ruleset; add table ip t; add chain ip t c {{ type filter hook input priority 0; }};"
                   f" add rule ip t c ip protocol udp numgen random mod 1000 < {round(10 * percent)} drop'" if percent else "nft flush ruleset")

    def cut_batches(self, interface, cuts=True):
        """Makes packets cross the link one by one, as they do on a wire."""
        self.shell(f"ip link set {interface} gso_max_segs {1 if cuts else 65535}")


HERE = Host([])


def join(far, near=HERE, net=0, names=("far", "near")):
    """A veth pair: the far end is 10.66.NET.1, the near end 10.66.NET.2."""
    near.shell(f"ip link add {names[1]} type veth peer name {names[0]} netns {far.pid}")
    for number, (host, name) in enumerate(zip([far, near], names), 1):
        host.shell(f"ip addr add 10.66.{net}.{number}/24 dev {name}; ip addr add fd00:{net}::{number}/64 dev {name} nodad; ip link set {name} up")
    return far


def tap():
    """A socket that hears the group on the near end of the first pair."""
    SO_RCVBUFFORCE = 33
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
    listener.bind((GROUP, PORT))
    listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(GROUP) + socket.inet_aton("10.66.0.2"))
    listener.settimeout(10)
    return listener


def until(holds, seconds=60, pause=0.05):
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
    return True


def get(path, port=8080):
    """The body, or None if the status is an error."""
    try:
        with HTTP.open(f"http://127.0.0.1:{port}{path}", timeout=900) as response:
            return response.read()
    except urllib.error.HTTPError:
        return None


def metric(series, port=9471):
    return sum(float(line.split()[-1]) for line in get("/metrics", port).decode().splitlines() if line.startswith(series))


def status(port=9471):
    return json.loads(get("/status.json", port))


def holds_everything():
    now = status()
    return now["cache_bytes"] == now["packed_bytes"]


def noise_site(folder, files, size):
    folder.mkdir()
    for number in range(files):
        with open(folder / f"{number}.bin", "wb") as file:
            for start in range(0, size, 1 << 24):
                file.write(os.urandom(min(1 << 24, size - start)))
    return folder


def same_files(first, second):
    return subprocess.run(["diff", "-rq", first, second], stdout=subprocess.DEVNULL).returncode == 0


def check(label, holds, evidence=""):
    if not holds:
        sys.exit(f"FAILED {label}\n{evidence}")
    print(f"ok     {label}", flush=True)
