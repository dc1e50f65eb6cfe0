"""Record what a release offers and stores. In its checkout: python write_fixtures.py COMMIT.tar.gz

Put the archive beside this file, and test_release.py holds every later version to it.
"""

import contextlib
import json
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

from offered import interface

import qsweep
from qsweep.api import execute, plan_for
from qsweep.service.jobs import Jobs

SHIPPED = [
    *("cache-misses", "mixed-workload", "overlap", "time-sharing", "chow/table-5-1"),
    *("chow/limited-storage", "chow/reliability-closed", "towsley/norton", "yu/table-6-1"),
]
QUEUE = {
    "parameters": {"rate": 0.5, "servers": 1},
    "stations": {"app": {"service_time": 1, "servers": "servers"}},
    "classes": {"jobs": {"arrival_rate": "rate", "visits": {"app": 1}}},
    "sweep": {"grid": {"rate": [0.2, 0.4, 0.6, 3]}},
}
SHAPED = QUEUE | {"stations": {"app": {"service_time": 1, "distribution": {"scv": 0.5}}}}
CHOICE = {"minimize": "servers + response_time(jobs)", "over": {"servers": [1, 2, 3]}}
STORED = {
    "product-form": QUEUE,
    "chain": SHAPED,
    "approximate": SHAPED | {"solver": {"approximate": True}},
    "simulation": QUEUE | {"solver": {"method": "simulation", "precision": 0.05}},
    "optimum": QUEUE | {"optimize": CHOICE},
}


def write_half(study, out):
    def stop(done):
        if done >= 2:
            raise KeyboardInterrupt

    plan = plan_for(qsweep.load(study), "optimize" in study, chunk_bytes=1)
    plan.worker_bytes = float("1e18")
    with contextlib.suppress(KeyboardInterrupt):
        execute(plan, out, watch=stop)


def write_all(configs):
    Path("interface.json").write_text(json.dumps(sorted(interface())))
    for folder in ("studies", "service/results"):
        Path(folder).mkdir(parents=True)
    for name in SHIPPED:
        path = shutil.copy(configs / f"{name}.toml", "studies")
        qsweep.solve(path).to_netcdf(Path(path).with_suffix(".nc"))
    for name, study in STORED.items():
        Path(f"{name}.json").write_text(json.dumps(study))
        (qsweep.optimize if "optimize" in study else qsweep.sweep)(study, f"{name}.zarr")
        write_half(study, f"{name}-half.zarr")
    for ending in ("nc", "parquet", "csv"):
        qsweep.sweep(QUEUE, f"product-form.{ending}")
    jobs = Jobs(Path("service/jobs.sqlite"))
    text = json.dumps(qsweep.load(QUEUE).model_dump(mode="json", exclude_defaults=True))
    done, stopped, _ = (
        jobs.add("sweep", title, text, 4, 10).id for title in ("done", "stopped", "queued")
    )
    for job, store in ((done, "product-form"), (stopped, "product-form-half")):
        jobs.start_next()
        shutil.copytree(f"{store}.zarr", f"service/results/{job}.zarr")
    jobs.advance(done, 4, 1.0)
    jobs.end(done, "done")


if __name__ == "__main__":
    shipped = Path("configs").absolute()
    with tempfile.TemporaryDirectory() as folder, tarfile.open(sys.argv[1], "w:gz") as archive:
        with contextlib.chdir(folder):
            write_all(shipped)
        archive.add(folder, ".")
