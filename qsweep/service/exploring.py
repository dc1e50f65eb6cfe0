"""The page and the routes that it uses. They change with the page, so OpenAPI leaves them out."""

import json
from typing import Any, Literal

import xarray as xr
from fastapi import APIRouter, Request, Response
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool

from qsweep.explorer import page, stored
from qsweep.explorer.questions import Question
from qsweep.service.guards import body_of
from qsweep.service.settings import Refusal
from qsweep.service.state import Served, Service

OPENED = "opened"
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css"}
router = APIRouter(include_in_schema=False)


@router.get("/")
@router.get("/page.{ending}")
def page_file(ending: Literal["html", "js", "css"] = "html") -> Response:
    return Response(page.content_of(f"page.{ending}"), media_type=_TYPES[ending])


@router.get("/plotly.js")
def plotly() -> Response:
    return Response(page.content_of("plotly.js"), media_type=_TYPES["js"])


@router.get("/explore/opening")
def opening(service: Served) -> dict[str, Any]:
    """What the page shows first."""
    return {"result": OPENED} if service.settings.result is not None else service.settings.opening


@router.post("/explore/{action}")
async def about_a_study(
    action: Literal["file", "description", "answer", "policies"], request: Request, service: Served
) -> Response:
    body = await body_of(request, service.limits.body_bytes)
    asker = "" if action == "file" else _question(body).asker
    return _as_json(await service.answer((action, body, False), asker))


@router.get("/explore/results/{name}")
def description(name: str, service: Served) -> Response:
    return _as_json(json.dumps(stored.description_of(_result(name, service))))


@router.post("/explore/results/{name}")
async def part(name: str, request: Request, service: Served) -> Response:
    question = _question(await body_of(request, service.limits.body_bytes))
    return _as_json(
        await run_in_threadpool(lambda: json.dumps(stored.answer(_result(name, service), question)))
    )


def _result(name: str, service: Service) -> xr.Dataset:
    if name != OPENED:
        return service.result(name)
    if service.settings.result is None:
        raise Refusal(404, "this server has no such result; open it with qsweep explore")
    return service.settings.result


def _question(body: bytes) -> Question:
    try:
        return Question.model_validate_json(body)
    except ValidationError as error:
        first = error.errors()[0]
        raise Refusal(422, first["msg"], ".".join(map(str, first["loc"]))) from None


def _as_json(text: str) -> Response:
    return Response(text, media_type="application/json")
