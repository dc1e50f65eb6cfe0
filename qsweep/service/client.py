"""Use a qsweep server from Python."""

import io
import json
import os
import shutil
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from urllib.parse import quote, urlencode, urlsplit

from qsweep.formats.studies import StudySource, read_study, with_table_rows
from qsweep.model.errors import StudyError
from qsweep.model.schema import allowing
from qsweep.service.settings import TOKEN_VARIABLE, is_loopback

if TYPE_CHECKING:
    import xarray as xr

_SECONDS = 600


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the token along."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Client:
    """A refusal raises `StudyError`, and a server that cannot be reached `OSError`.

    A job is a dict with `id`, `state`, `points`, `done` and `error`, and is named by its id.
    """

    def __init__(self, url: str = "http://127.0.0.1:8765", token: str | None = None) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise StudyError(f"{url!r} is no address; give one like http://127.0.0.1:8765", "url")
        self._url = url.rstrip("/")
        self._token = os.environ.get(TOKEN_VARIABLE, "") if token is None else token
        proxies = urllib.request.ProxyHandler({} if is_loopback(parts.hostname) else None)
        self._opener = urllib.request.build_opener(proxies, _NoRedirects)

    def solve(self, study: StudySource, *, approximate: bool = False) -> "xr.Dataset":
        """A small study and its sweep, at once."""
        import numpy as np
        import xarray as xr

        found = self._json("POST", "/solve", _packed(study, approximate))
        for name, variable in found["data_vars"].items():
            variable["data"] = np.array(variable["data"], np.int8 if name == "status" else float)
        return xr.Dataset.from_dict(found)

    def submit(self, study: StudySource, kind: str = "auto", *, approximate: bool = False) -> str:
        """`kind` is "sweep" or "optimize"; by default the second if the study has that table."""
        return self._json(
            "POST", f"/jobs?{urlencode({'kind': kind})}", _packed(study, approximate)
        )["id"]

    def jobs(self) -> list[dict[str, Any]]:
        return self._json("GET", "/jobs?count=1000")

    def job(self, name: str) -> dict[str, Any]:
        return self._json("GET", _path(name))

    def wait(self, name: str, watch: Callable[[dict[str, Any]], object] = len) -> dict[str, Any]:
        """The job, once it has ended. `watch` sees it meanwhile."""
        while (job := self.job(name))["state"] in ("queued", "running"):
            watch(job)
            time.sleep(0.25)
        return job

    def cancel(self, name: str) -> dict[str, Any]:
        return self._json("POST", f"{_path(name)}/cancel")

    def delete(self, name: str) -> None:
        self._open("DELETE", _path(name)).close()

    def result(
        self, name: str, metrics: Sequence[str] = (), select: Mapping[str, Any] = {}
    ) -> "xr.Dataset":
        """`select` gives a dimension one value, or a pair of the lowest and the highest."""
        import xarray as xr

        ranges = [
            f"{key}={':'.join(map(str, each)) if isinstance(each, tuple) else each}"
            for key, each in select.items()
        ]
        query = urlencode({"metric": metrics, "select": ranges}, doseq=True)
        with self._open("GET", f"{_path(name)}/result?{query}") as answer:
            return xr.load_dataset(io.BytesIO(answer.read()), engine="h5netcdf")

    def download(self, name: str, path: str | os.PathLike[str]) -> None:
        """All of the result, as .nc, .csv, .parquet, .json, or Zarr in a .zip."""
        ending = Path(path).suffix.lower()[1:]
        query = urlencode({"format": "zarr" if ending == "zip" else ending})
        with (
            self._open("GET", f"{_path(name)}/result?{query}") as answer,
            Path(path).open("wb") as file,
        ):
            shutil.copyfileobj(answer, file)

    def _json(self, method: str, path: str, body: bytes | None = None) -> Any:
        with self._open(method, path, body) as answer:
            return json.load(answer)

    def _open(self, method: str, path: str, body: bytes | None = None) -> IO[bytes]:
        headers = {"Content-Type": "application/json"}
        headers |= {"Authorization": f"Bearer {self._token}"} if self._token else {}
        try:
            return self._opener.open(
                urllib.request.Request(self._url + path, body, headers, method=method),
                timeout=_SECONDS,
            )
        except urllib.error.HTTPError as error:
            try:
                refusal = json.load(error)
                raise StudyError(
                    refusal["error"].removeprefix(f"{refusal['key']}: "), refusal["key"]
                ) from None
            except (json.JSONDecodeError, KeyError):
                raise OSError(
                    f"{self._url} answered {error.code}; is it a qsweep server?"
                ) from None
        except urllib.error.URLError as error:
            raise OSError(
                f"nothing answers at {self._url} ({error.reason}); start qsweep serve"
            ) from None


def _path(name: str) -> str:
    return f"/jobs/{quote(name, safe='')}"


def _packed(source: StudySource, approximate: bool) -> bytes:
    """With the tables of its dispatchers inside, since the server reads no files."""
    study = with_table_rows(allowing(read_study(source), approximate))
    return study.model_dump_json(exclude_defaults=True).encode()
