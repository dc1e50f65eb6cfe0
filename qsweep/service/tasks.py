"""What the server's child processes do. Only a process can be stopped at a time limit."""

import json
import os
import signal
import threading
import time
from multiprocessing import connection, parent_process
from typing import Any

from qsweep.model.errors import StudyError, byte_size
from qsweep.model.schema import allowing
from qsweep.runtime.machine import settle_in
from qsweep.service.settings import Limits, Refusal

_SECONDS_TO_STOP = 5
_LOCK_TRIES = 2 * _SECONDS_TO_STOP + 5
PAUSED = "paused"
_EXPLORING = ("file", "description", "answer", "policies")


class _Pause(Exception):
    pass


def answer_requests(pipe: connection.Connection, limits: Limits) -> None:
    """Each is (what to do, the study, whether to approximate), and gets (success, answer)."""
    _settle_in(limits)
    import qsweep.explorer.live  # noqa: F401

    pipe.send(None)
    while True:
        try:
            action, body, approximate = pipe.recv()
        except EOFError:
            return
        try:
            if action in _EXPLORING:
                pipe.send((True, json.dumps(_explore(action, body))))
            else:
                pipe.send((True, _answer(action, body, approximate, limits)))
        except Exception as error:
            pipe.send((False, _as_refusal(error)))


def run_jobs(pipe: connection.Connection, limits: Limits, ray: str | None, is_long: bool) -> None:
    """Each is (its kind, the study, the store).

    It sends the points that are done as they grow, and at the end an error, which may be empty. If
    it is sent `PAUSED`, it stops after the next chunk and answers the same.
    """
    # Small solves, small jobs and the server come first.
    if hasattr(os, "nice"):
        os.nice(15 if is_long else 2)
    _settle_in(limits)
    pipe.send(None)
    while True:
        try:
            order = pipe.recv()
        except EOFError:
            return
        if order != PAUSED:
            pipe.send(_run_job(pipe, ray, *order))


def _run_job(pipe: connection.Connection, ray: str | None, kind: str, study: str, out: str) -> str:
    from qsweep.api import execute, plan_for
    from qsweep.service.submissions import submitted

    def watch(done: int) -> None:
        pipe.send(done)
        if done < plan.space.size and pipe.poll():
            raise _Pause

    try:
        plan = plan_for(submitted(study.encode()), optimizes=kind == "optimize")
        for tries_left in reversed(range(_LOCK_TRIES)):
            try:
                _, receipt = execute(plan, out, ray, watch=watch)
                break
            except StudyError as error:
                # The child of a server that was killed may not have stopped yet.
                if not (tries_left and "another run" in error.problem):
                    raise
                time.sleep(1)
    except _Pause:
        return PAUSED
    except Exception as error:
        refusal = _as_refusal(error)
        return ": ".join(filter(None, (refusal.key, refusal.problem)))
    return "some chunks failed, and their points are pending" * receipt.is_pending


def _answer(action: str, body: bytes, approximate: bool, limits: Limits) -> Any:
    from qsweep.api import execute, plan_for
    from qsweep.service.downloads import as_json
    from qsweep.service.submissions import submitted
    from qsweep.sweeps.space import Space

    study = allowing(submitted(body), approximate)
    most = limits.solve_points if action == "solve" else limits.job_points
    if (points := Space(study).size) > most:
        advice = "submit it as a job" if action == "solve" else "split the sweep"
        raise Refusal(413, f"it has {points:,} points and the limit is {most:,}; {advice}", "sweep")
    optimizes = action == "optimize" or (action == "auto" and study.optimize is not None)
    plan = plan_for(study, dry=action != "solve", optimizes=optimizes)
    if action != "solve":
        return {
            "kind": "optimize" if optimizes else "sweep",
            "title": study.title,
            "points": points,
            "method": plan.offer.method,
            "reason": plan.offer.reason,
            "exact": not plan.approximation(),
            "seconds": sum(plan.seconds),
            "declined": dict(plan.offer.declined),
            "study": json.dumps(study.model_dump(mode="json", exclude_defaults=True)),
        }
    if plan.result_bytes > limits.answer_bytes / 10:
        raise Refusal(413, f"its answer has {byte_size(plan.result_bytes)}; submit it as a job")
    return as_json(execute(plan)[0])


def _explore(action: str, body: bytes) -> dict[str, Any]:
    from qsweep.explorer import editing, live
    from qsweep.explorer.questions import Question
    from qsweep.service.submissions import submitted

    if action == "file":
        return editing.editable(body)
    question = Question.model_validate_json(body)
    try:
        study = submitted(question.study.encode())
        if action == "description":
            return live.description_of(study)
        return (live.answer if action == "answer" else live.policies_of)(study, question)
    except StudyError as error:
        # The page's own goals are not in the text.
        line = None if question.goals else editing.line_of(error, question.study)
        problem = error.problem.replace("add --approximate", "allow approximations")
        raise Refusal(422, problem, error.key, line) from None


def _as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, StudyError):
        return Refusal(422, error.problem, error.key)
    # The text of an OSError would name the server's files.
    return Refusal(
        500, error.strerror if isinstance(error, OSError) and error.strerror else repr(error)
    )


def _settle_in(limits: Limits) -> None:
    def leave_with_parent() -> None:
        parent = parent_process()
        assert parent is not None
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_SECONDS_TO_STOP)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    # The server decides when its children stop. Leaving by an exception also stops a local Ray.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: _leave())
    settle_in()
    import qsweep.api
    import qsweep.service.downloads
    import qsweep.stores.zarr_store  # noqa: F401
    from qsweep.runtime.devices import devices_of
    from qsweep.solvers.markov import limits as chains

    devices_of("auto")
    chains.MOST_STATES = limits.states


def _leave() -> None:
    raise SystemExit(1)
