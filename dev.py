"""Run qsweep from a checkout with nothing but Python: python dev.py COMMAND [ARGUMENTS].

  example    solve a million designs into results/, with a summary and a plot
  test       run the tests
  quick      run the tests of the model, the files, the planner and the known cases
  lint       run ruff, mypy and import-linter
  docs       build the manual as a site in site/, and check its links
  gpu        compile every family of methods for an H100, on Linux, with or without a GPU
  benchmark  measure the speed against peers
  install    only install qsweep, with any of the extras test, lint, docs and benchmark

Each installs what it needs into .venv first.
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")


def run(program: str, *arguments: str, **variables: str) -> None:
    """`program` is in .venv, unless its path is absolute."""
    # Bytecode is written on first use; without it every process would compile JAX's source anew.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    command = [str(PROGRAMS / program), *arguments]
    if code := subprocess.run(command, cwd=ROOT, env=environment).returncode:
        sys.exit(code)


def install(*extras: str) -> None:
    stamps = [VENV / f"installed-{each}" for each in ("qsweep", *extras)]
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if all(stamp.exists() and stamp.read_text() == wanted for stamp in stamps):
        return
    print("Installing into .venv; the first time takes a few minutes.", flush=True)
    if not any(PROGRAMS.glob("pip*")):
        run(sys.executable, "-m", "venv", str(VENV))
    target = f".[{','.join(extras)}]" if extras else "."
    run("python", "-m", "pip", "install", "--quiet", "--no-compile", "-e", target)
    for stamp in stamps:
        stamp.write_text(wanted)


def example(*arguments: str) -> None:
    install()
    name, count = "time-sharing", 1
    while any((ROOT / "results").glob(f"{name}.*")):
        count += 1
        name = f"time-sharing-{count}"
    outputs = "-o", f"results/{name}.zarr", "--plot", f"results/{name}.png"
    run("qsweep", "run", "configs/time-sharing.toml", *outputs, *arguments)


def test(*arguments: str) -> None:
    install("test")
    run("pytest", "-q", "-n", "auto", "--maxprocesses", "8", *arguments)


def quick(*arguments: str) -> None:
    folders = "model", "formats", "sweeps", "solvers/test_planner.py", "test_cases.py"
    test(*(f"tests/{each}" for each in folders), *arguments)


def lint() -> None:
    install("lint")
    run("ruff", "check")
    run("ruff", "format", "--check")
    run("mypy")
    run("lint-imports")


def docs() -> None:
    install("docs")
    run("mkdocs", "build")


def gpu(*families: str) -> None:
    install("test")
    # In a folder of its own, where no other process of JAX's finds it and looks for a GPU.
    version = next(VENV.glob("lib/*/site-packages/jaxlib-*-info")).stem.partition("-")[2]
    folder, toolkit = VENV / f"cuda-{version}", Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))
    wanted = [f"jax-cuda13-{each}=={version}" for each in ("pjrt", "plugin")]
    if not (toolkit / "bin" / "ptxas").exists():
        wanted, toolkit = [*wanted, "nvidia-cuda-nvcc", "nvidia-nvvm"], folder / "nvidia" / "cu13"
    if not folder.exists():
        run("python", "-m", "pip", "install", "-q", "--no-deps", "--target", str(folder), *wanted)
    run(
        "python",
        "tests/compile_for_gpu.py",
        *families,
        PYTHONPATH=str(folder),
        QSWEEP_CACHE_DIR="",
        JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1",
        XLA_FLAGS=f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={toolkit}",
    )


def benchmark(*arguments: str) -> None:
    install("benchmark", *["cuda"] * ("gpu" in arguments and bool(shutil.which("nvidia-smi"))))
    run("python", "-m", "benchmarks", *arguments)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("qsweep needs Python 3.11 or newer")
    name = sys.argv[1] if len(sys.argv) > 1 else ""
    if name not in ("example", "test", "quick", "lint", "docs", "gpu", "benchmark", "install"):
        sys.exit(__doc__)
    globals()[name](*sys.argv[2:])
