"""The status page, the metrics and the health route, on the front's port. They ask over the control socket."""

import asyncio
import base64
import binascii
import hmac
from pathlib import Path

from aiohttp import web

from roamfs.actors.server.placement.commands import Overview, Survey
from roamfs.ops.control.admin_client import RunningServer
from roamfs.ops.web import status_page
from roamfs.storage.volume.data_folder import DataFolder

_TIMEOUT_S = 10
_MOST_WAITING = 32
_HEADERS = {
    "Content-Security-Policy": status_page.POLICY,
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def add_routes(data: Path, application: web.Application) -> None:
    routes = _Routes(DataFolder(data))
    application.add_routes(
        [web.get("/", routes.page), web.get("/metrics", routes.metrics), web.get("/healthz", routes.health)]
    )


class _Routes:
    """Only the health route answers without the operator's secret. The requests that wait are bounded."""

    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._server = RunningServer(folder.path)
        self._waiting = 0

    async def page(self, request: web.Request) -> web.Response:
        self._expect_operator(request)
        text = status_page.render(await self._survey(Survey(with_laptops=True)))
        return web.Response(text=text, content_type="text/html", headers=_HEADERS)

    async def metrics(self, request: web.Request) -> web.Response:
        from roamfs.ops.web import metrics

        self._expect_operator(request)
        body = metrics.render(await self._survey(Survey(with_laptops=True)))
        return web.Response(body=body, headers=_HEADERS | {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def health(self, _: web.Request) -> web.Response:
        """Anyone may ask, so it names nothing and troubles no shard."""
        is_well = not (await self._survey(Survey(is_fresh=False))).outages
        return web.Response(status=200 if is_well else 503, text="ok\n" if is_well else "degraded\n", headers=_HEADERS)

    async def _survey(self, survey: Survey) -> Overview:
        if self._waiting >= _MOST_WAITING:
            raise web.HTTPTooManyRequests(text="too many requests at once\n")
        self._waiting += 1
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                return await self._server.ask(survey)
        except OSError:
            raise web.HTTPServiceUnavailable(text="the placement actor does not answer\n") from None
        finally:
            self._waiting -= 1

    def _expect_operator(self, request: web.Request) -> None:
        """The file is read each time, so a new secret counts at once."""
        scheme, _, words = request.headers.get("Authorization", "").partition(" ")
        given = words.strip().encode(errors="replace")
        try:
            secret = self._folder.operator_secret.read_bytes().strip()
            if scheme.lower() == "basic":
                _, _, given = base64.b64decode(given).partition(b":")
        except (OSError, binascii.Error):
            secret = b""
        if not secret or not hmac.compare_digest(given, secret):
            raise web.HTTPUnauthorized(
                text="the password is in operator.secret, in the server's data folder\n",
                headers={"WWW-Authenticate": 'Basic realm="roamfs", charset="UTF-8"'},
            )
