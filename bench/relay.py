"""A link between bdserve and bdclient that a check can cut, or make deaf to chosen pages."""

import socket
import threading

# Where a packet says what it carries: see docs/protocol.md.
KIND_OFFSET = 3
PAGE_KIND = 1
TAG = slice(20, 28)


class Relay:
    """Passes the UDP packets that are sent to `address` on to a port of 127.0.0.1."""

    def __init__(self, to_port: int) -> None:
        self.is_cut = False
        self.dropped_tags: set[bytes] = set()
        self.to_port = to_port
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.settimeout(0.1)
        self.address = f"127.0.0.1:{self.socket.getsockname()[1]}"
        self.is_closing = False
        self.thread = threading.Thread(target=self.run, daemon=True)
        self.thread.start()

    def drop_pages(self, page_ids: list[str]) -> None:
        """From now on drops these pages and no others. The ids are as `bdserve --plan --json` gives them."""
        self.dropped_tags = {bytes.fromhex(page_id)[:8] for page_id in page_ids}

    def run(self) -> None:
        while not self.is_closing:
            try:
                packet = self.socket.recv(65536)
            except TimeoutError:
                continue
            is_dropped_page = packet[KIND_OFFSET] == PAGE_KIND and packet[TAG] in self.dropped_tags
            if not self.is_cut and not is_dropped_page:
                self.socket.sendto(packet, ("127.0.0.1", self.to_port))

    def close(self) -> None:
        self.is_closing = True
        self.thread.join()
        self.socket.close()
