"""The server's figures, in the format of Prometheus."""

import time
from collections.abc import Awaitable, Callable
from typing import get_args

from fastapi import Request, Response
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    generate_latest,
)

from qsweep.service.jobs import Job


class Monitor:
    def __init__(self) -> None:
        self._registry = own = CollectorRegistry()
        self._requests = Counter("qsweep_requests", "Requests", ["route", "status"], registry=own)
        self._seconds = Histogram("qsweep_request_seconds", "Their times", ["route"], registry=own)
        self._jobs = Gauge("qsweep_jobs", "Jobs", ["state"], registry=own)
        self._solves = Gauge("qsweep_waiting_solves", "Solves and checks under way", registry=own)

    async def __call__(
        self, request: Request, route: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        began = time.monotonic()
        response = await route(request)
        # A route's pattern, so that no client can make up new series.
        pattern = getattr(request.scope.get("route"), "path", "other")
        self._requests.labels(pattern, response.status_code).inc()
        self._seconds.labels(pattern).observe(time.monotonic() - began)
        return response

    def report(self, jobs: dict[str, int], solves: int) -> Response:
        for state in get_args(Job.model_fields["state"].annotation):
            self._jobs.labels(state).set(jobs.get(state, 0))
        self._solves.set(solves)
        return Response(generate_latest(self._registry), media_type=CONTENT_TYPE_LATEST)
