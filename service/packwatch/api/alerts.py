"""Alerts: those in memory merged with those stored, so that a lost database hides no open one."""

from datetime import datetime
from typing import Annotated

from fastapi import FastAPI, Path, Query, Request, Response
from starlette.exceptions import HTTPException
from typing_extensions import TypedDict

from packwatch.api import limits
from packwatch.api.context import Context, Moment
from packwatch.api.replies import problems, reply
from packwatch.records.state import Alert, Kind, Severity
from packwatch.storage.reader import AlertFilter

_PRINTABLE = r"^[^\x00-\x1f]+$"


class AlertList(TypedDict):
    """A page of alerts, the last raised first."""

    alerts: list[Alert]
    next_offset: int | None
    """The `offset` of the next page, if there is one."""
    complete: bool
    """False while the database is away: only open and recent alerts are then listed."""


def _matches(alert: Alert, wanted: AlertFilter) -> bool:
    raised = datetime.fromisoformat(alert["raised_at"])
    return (
        wanted.pack in (None, alert["pack"])
        and wanted.kind in (None, alert["kind"])
        and wanted.severity in (None, alert["severity"])
        and wanted.cell in (None, *alert["cells"])
        and wanted.open in (None, alert["cleared_at"] is None)
        and wanted.acknowledged in (None, alert["acknowledged_at"] is not None)
        and (wanted.since or raised) <= raised <= (wanted.until or raised)
    )


async def _page(context: Context, wanted: AlertFilter, limit: int, offset: int) -> AlertList:
    end = offset + limit
    try:
        async with context.database(limits.ALERTS_WAIT_S) as reader:
            # Each alert in memory may replace a stored one, and one more tells whether a page follows.
            enough = end + len(context.backend.alerts()) + 1
            stored, complete = (await reader.alerts(wanted, enough, 0))["alerts"], True
    except HTTPException:
        stored, complete = [], False
    newest = {alert["id"]: alert for alert in (*stored, *context.backend.alerts())}
    alerts = [alert for _, alert in sorted(newest.items()) if _matches(alert, wanted)]
    alerts.sort(key=lambda alert: alert["raised_at"], reverse=True)
    return AlertList(
        alerts=alerts[offset:end], next_offset=end if len(alerts) > end else None, complete=complete
    )


def add_routes(app: FastAPI, context: Context) -> None:
    @app.get("/api/v1/alerts", response_model=AlertList, tags=["alerts"])
    async def list_alerts(
        request: Request,
        pack: Annotated[str | None, Query(pattern=_PRINTABLE)] = None,
        kind: Kind | None = None,
        severity: Severity | None = None,
        cell: Annotated[int | None, Query(ge=1, le=1_000_000)] = None,
        open: Annotated[bool | None, Query(description="True for open ones, false for cleared ones.")] = None,
        acknowledged: bool | None = None,
        start: Annotated[Moment | None, Query(description="Raised at or after this time.")] = None,
        end: Annotated[Moment | None, Query(description="Raised at or before this time.")] = None,
        limit: Annotated[int, Query(ge=1, le=limits.PAGE_SIZE)] = 100,
        offset: Annotated[int, Query(ge=0, le=limits.PAGE_OFFSET)] = 0,
    ) -> Response:
        """Open and past alerts, the last raised first."""
        wanted = AlertFilter(
            pack=pack,
            kind=kind,
            severity=severity,
            cell=cell,
            open=open,
            acknowledged=acknowledged,
            since=start,
            until=end,
        )
        return reply(request, await _page(context, wanted, limit, offset))

    @app.post("/api/v1/alerts/{id}/ack", responses=problems(404, 429, 503), tags=["alerts"])
    async def acknowledge_alert(id: Annotated[str, Path(pattern=_PRINTABLE)]) -> Alert:
        """Record that someone has seen the alert. It stays open for as long as its cause lasts."""
        if (alert := context.backend.acknowledge(id)) is None:
            async with context.database() as reader:
                alert = await reader.acknowledge(id)
        if alert is None:
            raise HTTPException(404, "There is no alert with that id.")
        return alert
