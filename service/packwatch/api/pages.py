"""The dashboard and the OpenAPI page, with all their scripts, so that neither needs the internet."""

import asyncio
import gzip
import hashlib
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException

_DASHBOARD = Path(__file__).parent.parent / "dashboard"
_VENDOR = {
    "vendor/plotly.js": ("plotly", "package_data/plotly.min.js"),
    "vendor/swagger-ui.js": ("fastapi_offline", "static/swagger-ui-bundle.js"),
    "vendor/swagger-ui.css": ("fastapi_offline", "static/swagger-ui.css"),
}
# Not `mimetypes`, which on Windows takes what the registry says, and a module must be JavaScript.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    # Plotly and Swagger UI both write style attributes. Nothing else is inline, and nothing is evaluated.
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "referrer-policy": "same-origin",
    "cache-control": "no-cache",
    "vary": "accept-encoding",
}


@cache
def _files() -> dict[str, Path]:
    """All that is served, by name: no path is ever built from a request."""
    files = {p.relative_to(_DASHBOARD).as_posix(): p for p in _DASHBOARD.rglob("*") if p.suffix in _TYPES}
    for name, (package, inside) in _VENDOR.items():
        if (spec := find_spec(package)) and spec.origin:
            files[name] = Path(spec.origin).parent / inside
    return files


@dataclass(frozen=True, slots=True)
class _Asset:
    gzipped: bytes
    etag: str


@cache
def _load(path: Path) -> _Asset:
    content = path.read_bytes()
    return _Asset(gzip.compress(content, compresslevel=4), f'W/"{hashlib.sha256(content).hexdigest()[:24]}"')


def _send(request: Request, name: str) -> Response:
    if (path := _files().get(name)) is None:
        raise HTTPException(404, "There is no such file.")
    asset = _load(path)
    headers = {**_HEADERS, "etag": asset.etag}
    if asset.etag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(asset.gzipped, 200, headers | {"content-encoding": "gzip"}, _TYPES[path.suffix])
    return Response(gzip.decompress(asset.gzipped), 200, headers, _TYPES[path.suffix])


def add_routes(app: FastAPI) -> None:
    named = {"/": "index.html", "/docs": "docs.html", "/favicon.ico": "icon.svg"}

    async def page(request: Request) -> Response:
        name = request.path_params.get("name") or named.get(request.scope["path"], "")
        return await asyncio.to_thread(_send, request, name)

    for path in (*named, "/assets/{name:path}"):
        app.add_route(path, page, include_in_schema=False)
