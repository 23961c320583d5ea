"""Debian's nginx, with all of its files in one folder."""

import os
import socket
from pathlib import Path

import rig


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def start(folder: Path, port: int, directives: str) -> rig.Program:
    """Starts one server with these directives. It logs its requests to `access.log` in the folder."""
    folder.mkdir()
    temporary = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
        http {{
            include /etc/nginx/mime.types; access_log {folder}/access.log; absolute_redirect off; {temporary}
            server {{ listen {port}; {directives} }}
        }}""")
    # Only root has /usr/sbin on its path.
    environment = {**os.environ, "PATH": os.environ["PATH"] + ":/usr/sbin"}
    program = rig.Program(["nginx", "-e", "stderr", "-c", folder / "nginx.conf"], env=environment)
    if not rig.until(lambda: is_listening(port), 30):
        raise OSError(f"nginx did not start:\n{program.log()}")
    return program
