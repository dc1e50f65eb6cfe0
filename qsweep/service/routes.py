"""The routes of the server."""

import contextlib
import dataclasses
import sqlite3
from collections.abc import AsyncIterator
from importlib import metadata, resources
from typing import Annotated, Any, Literal

from fastapi import APIRouter, FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, PlainTextResponse
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException

from qsweep.model.errors import StudyError
from qsweep.reports.plots import Choices
from qsweep.service import downloads, exploring
from qsweep.service.guards import Guard, refused
from qsweep.service.jobs import Job, Jobs
from qsweep.service.monitoring import Monitor
from qsweep.service.settings import Refusal, Settings
from qsweep.service.state import Served, Service

_STUDY = {
    "requestBody": {
        "required": True,
        "description": "A study, as JSON or TOML",
        "content": {
            "application/json": {"schema": {"type": "object"}},
            "application/toml": {"schema": {"type": "string"}},
        },
    }
}
Texts = Annotated[list[str], Query(default_factory=list)]


class Error(BaseModel):
    error: str
    key: str


router = APIRouter(responses={each: {"model": Error} for each in ("4XX", "5XX", 422)})


@router.post("/solve", openapi_extra=_STUDY)
async def solve(request: Request, service: Served, approximate: bool = False) -> Response:
    """Solve a small study and its sweep at once. The answer is an xarray Dataset as a dict."""
    return Response(await service.ask("solve", request, approximate), media_type="application/json")


@router.post("/check", openapi_extra=_STUDY)
async def check(request: Request, service: Served, approximate: bool = False) -> dict[str, Any]:
    """Check a study, and give its method, its points and the time that it should take."""
    return {
        key: value
        for key, value in (await service.ask("auto", request, approximate)).items()
        if key != "study"
    }


@router.post("/jobs", status_code=202, openapi_extra=_STUDY)
async def submit(
    request: Request,
    service: Served,
    kind: Literal["auto", "sweep", "optimize"] = "auto",
    approximate: bool = False,
) -> Job:
    """Queue a study. By default it is optimised if it has that table, and swept otherwise."""
    most = service.limits.queued_jobs
    await run_in_threadpool(service.jobs.check_room, most)
    found = await service.ask(kind, request, approximate)
    fields = {key: found[key] for key in ("kind", "title", "study", "points")}
    return await run_in_threadpool(service.runner.add, found["seconds"], **fields, most=most)


@router.get("/jobs")
def jobs(
    service: Served,
    count: Annotated[int, Query(ge=1, le=1000)] = 100,
    skip: Annotated[int, Query(ge=0, le=10**9)] = 0,
) -> list[Job]:
    """The newest first."""
    return service.jobs.newest(count, skip)


@router.get("/jobs/{name}")
def job(name: str, service: Served) -> Job:
    """Its state, and how many of its points are done."""
    return service.jobs.get(name)


@router.post("/jobs/{name}/cancel")
def cancel(name: str, service: Served) -> Job:
    """Stop it. What it has solved can still be downloaded."""
    service.runner.cancel(service.jobs.get(name).id)
    return service.jobs.get(name)


@router.delete("/jobs/{name}", status_code=204)
def delete(name: str, service: Served) -> None:
    """Stop it, and remove it with its result."""
    service.runner.delete(service.jobs.get(name).id)


@router.get("/jobs/{name}/outline")
def outline(name: str, service: Served) -> dict[str, Any]:
    """The dimensions, variables and attributes of its result."""
    return downloads.outline(service.result(name))


@router.get("/jobs/{name}/result")
def result(
    name: str,
    service: Served,
    metric: Texts,
    select: Texts,
    format: Literal["nc", "csv", "parquet", "json", "zarr"] = "nc",
) -> FileResponse:
    """Its result so far. `select` is NAME=VALUE or NAME=LOW:HIGH. Zarr comes as a zip file."""
    whole = service.result(name)
    if format == "zarr" and not (metric or select):
        return service.file(
            f"{name}.zip", lambda path: downloads.pack(service.runner.store_of(name), path)
        )
    part, ending = downloads.sliced(whole, metric, select), "zip" if format == "zarr" else format
    return service.file(
        f"{name}.{ending}", lambda path: downloads.write(part, path, service.limits.answer_bytes)
    )


@router.get("/jobs/{name}/plot")
def plot(
    name: str,
    service: Served,
    at: Texts,
    metric: str | None = None,
    x: str | None = None,
    y: str | None = None,
    by: str | None = None,
    log: bool = False,
) -> FileResponse:
    """A PNG picture, with the choices of `qsweep plot`."""
    whole, choices = (
        service.result(name),
        Choices(metric, x, y, by, dict(each.partition("=")[::2] for each in at), log),
    )
    return service.file(f"{name}.png", lambda path: downloads.draw(whole, path, choices))


@router.get("/health")
def health(service: Served) -> dict[str, str]:
    """200 while it can take and run jobs, and 503 otherwise. It needs no token."""
    service.jobs.queued()
    if not service.runner.is_alive:
        raise Refusal(503, "jobs have stopped running; restart the server")
    return {"status": "ok"}


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(request: Request, service: Served) -> Response:
    """Requests, their times and the jobs by state, for Prometheus."""
    return request.app.state.monitor.report(service.jobs.counts(), service.waiting)


@router.get("/limits")
def limits(service: Served) -> dict[str, float]:
    """What this server refuses."""
    return dataclasses.asdict(service.limits)


@router.get("/examples")
def examples() -> dict[str, str]:
    """Studies as TOML, by name."""
    files = sorted(
        resources.files("qsweep").joinpath("examples").iterdir(), key=lambda each: each.name
    )
    return {each.name.removesuffix(".toml"): each.read_text("utf-8") for each in files}


def create_app(settings: Settings, jobs: Jobs) -> FastAPI:
    @contextlib.asynccontextmanager
    async def running(app: FastAPI) -> AsyncIterator[None]:
        app.state.service = service = Service(settings, jobs)
        yield
        service.runner.close()
        service.answerers.close()

    def as_refusal(_: Request, error: Exception) -> Response:
        if isinstance(error, RequestValidationError):
            first = error.errors()[0]
            return refused(Refusal(422, first["msg"], str(first["loc"][-1])))
        if isinstance(error, StudyError):
            return refused(Refusal(422, error.problem, error.key))
        if isinstance(error, HTTPException):
            response = refused(
                Refusal(error.status_code, f"{error.detail.lower()}; see /openapi.json")
            )
            response.headers.update(error.headers or {})
            return response
        if isinstance(error, sqlite3.Error):
            return refused(Refusal(503, f"the job database failed ({error}); try again"))
        return refused(
            error if isinstance(error, Refusal) else Refusal(500, "the server failed; see its log")
        )

    # The pages that show OpenAPI load their scripts from elsewhere.
    app = FastAPI(
        title="qsweep",
        version=metadata.version("qsweep"),
        lifespan=running,
        docs_url=None,
        redoc_url=None,
    )
    app.include_router(router)
    app.include_router(exploring.router)
    app.middleware("http")(Guard(settings))
    app.state.monitor = Monitor()
    app.middleware("http")(app.state.monitor)
    for kind in (
        Refusal,
        StudyError,
        RequestValidationError,
        HTTPException,
        sqlite3.Error,
        Exception,
    ):
        app.add_exception_handler(kind, as_refusal)
    return app
