"""Install from a built wheel and from a git URL, away from the checkout, and see the demo serve from each.

Run as `python -m tests.installed`. It downloads the dependencies, so it is not among the tests.
"""

import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import httpx

from tests.support import eventually, free_port

ROOT = Path(__file__).resolve().parents[1]


def pip(folder, *arguments):
    subprocess.run([folder / "venv/bin/pip", "-q", *arguments], check=True, cwd=folder)


def try_demo(folder):
    port = free_port()

    def get(path):
        assert demo.poll() is None, "the demo ended"
        with suppress(httpx.TransportError):
            reply = httpx.get(f"http://127.0.0.1:{port}{path}", trust_env=False, timeout=30)
            return reply if reply.is_success else None

    command = [folder / "venv/bin/packwatch", "demo", "--port", str(port), "--data-dir", folder / "data"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as demo:
        try:
            pack = "/api/v1/packs/demo"
            eventually(
                lambda: (reply := get(pack)) and all(cell["soc"] for cell in reply.json()["cells"]), 400
            )
            eventually(lambda: (reply := get(f"{pack}/cells/7/history")) and len(reply.json()["time"]) >= 3)
            assert get("/") and get("/docs")
        finally:
            demo.terminate()
    assert demo.returncode == 0


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
        pip(folder, "wheel", "--no-deps", ROOT)
        for origin in (*folder.glob("*.whl"), f"git+{ROOT.as_uri()}"):
            pip(folder, "install", origin)
            try_demo(folder)
            print(f"The demo serves live cells and history, installed from {origin}")
            pip(folder, "uninstall", "-y", "packwatch")


if __name__ == "__main__":
    main()
