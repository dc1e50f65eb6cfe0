"""What the routes of one server share."""

import asyncio
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any

import xarray as xr
from fastapi import Depends, Request
from fastapi.responses import FileResponse
from starlette.background import BackgroundTask

from qsweep.model.errors import StudyError
from qsweep.service.children import Answerers
from qsweep.service.guards import body_of
from qsweep.service.jobs import Jobs
from qsweep.service.runner import Runner
from qsweep.service.settings import Refusal, Settings
from qsweep.stores.files import open_result


class Service:
    def __init__(self, settings: Settings, jobs: Jobs) -> None:
        self.settings, self.limits, self.jobs = settings, settings.limits, jobs
        self.answerers, self.runner = Answerers(settings.limits), Runner(settings, jobs)
        # Threads of their own, so that waiting solves never hold up a status request.
        self._threads, self.waiting = ThreadPoolExecutor(4), 0
        self._latest: dict[str, object] = {}

    async def ask(self, action: str, request: Request, approximate: bool) -> Any:
        body = await body_of(request, self.limits.body_bytes)
        return await self.answer((action, body, approximate))

    async def answer(self, order: tuple[str, bytes, bool], asker: str = "") -> Any:
        """A later order of the same `asker` replaces this one."""
        if self.waiting >= self.limits.waiting_solves:
            raise Refusal(
                429, f"{self.waiting} requests are waiting, which is the limit; try again"
            )
        self.waiting += 1
        self._latest[asker] = turn = object()

        def is_replaced() -> bool:
            return bool(asker) and self._latest.get(asker) is not turn

        try:
            return await asyncio.wrap_future(
                self._threads.submit(self.answerers.ask, order, is_replaced)
            )
        finally:
            self.waiting -= 1
            if self._latest.get(asker) is turn:
                del self._latest[asker]

    def result(self, name: str) -> xr.Dataset:
        store = self.runner.store_of(self.jobs.get(name).id)
        try:
            return open_result(store)
        except StudyError as error:
            problem = "its result is damaged; submit it again" if "damaged" in error.problem else ""
            raise Refusal(409, problem or "the job has no result yet; see its state") from None

    def file(self, name: str, write: Callable[[Path], None]) -> FileResponse:
        folder = Path(tempfile.mkdtemp(dir=self.settings.folder / "downloads"))
        try:
            write(folder / name)
        except BaseException:
            shutil.rmtree(folder)
            raise
        return FileResponse(
            folder / name, filename=name, background=BackgroundTask(shutil.rmtree, folder)
        )


async def _service(request: Request) -> Service:
    return request.app.state.service


Served = Annotated[Service, Depends(_service)]
