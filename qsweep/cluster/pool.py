"""Keep a worker on every GPU and every other core of a cluster, as nodes come and go."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from qsweep.cluster.connection import is_listening
from qsweep.cluster.worker import Worker
from qsweep.model.errors import StudyError

LOG = logging.getLogger("qsweep.cluster")
RESUMES = "run the same command again, which resumes a .zarr output"
# A node on which this many workers have failed to start is left alone.
_MOST_FALSE_STARTS = 3


@dataclass(eq=False)
class Hand:
    """The driver's side of a worker."""

    actor: Any
    node: str
    has_gpu: bool
    starting: Any  # the call that prepares it, until that has returned
    running: list[Any] = field(default_factory=list)  # its calls, oldest first
    chunks_a_call: int = 1


class Pool:
    def __init__(self, ray: Any, orders: bytes, device: str, worker_bytes: float) -> None:
        self._ray, self._device, self._worker_bytes = ray, device, worker_bytes
        self._orders = ray.put(orders)
        self._class = ray.remote(Worker)
        self._false_starts: Counter[str] = Counter()
        self._last_error, self._has_head = "", True
        # By way of ray:// the head's own port may be out of reach.
        is_direct = not ray.util.client.ray.is_connected()
        self._head = ray.get_runtime_context().gcs_address if is_direct else ""
        self.hands: list[Hand] = []
        if device == "gpu" and not any(
            each["Resources"].get("GPU", 0) >= 1 for each in self._nodes()
        ):
            raise StudyError('the cluster has no GPU; add one, or use "cpu"', "device")

    def request(self, workers: int) -> None:
        """Ask an autoscaler for that many. A cluster that has none takes no notice."""
        from ray.autoscaler.sdk import request_resources

        request_resources(bundles=[{"GPU" if self._device == "gpu" else "CPU": 1}] * workers)

    def check_head(self) -> None:
        """Without its head, each call to Ray would hang for a minute and then end the process."""
        if self._head and not is_listening(self._head):
            self._has_head = False
            raise ConnectionError(f"Ray's head at {self._head} has stopped; {RESUMES}")

    def grow(self, most: int) -> None:
        """Up to `most` workers: GPUs first, and spread over the nodes."""
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        nodes = self._nodes()
        usable = [each for each in nodes if self._false_starts[each["NodeID"]] < _MOST_FALSE_STARTS]
        places = [place for each in usable for place in self._places(each)]
        if not places and not self.hands and len(usable) < len(nodes):
            raise StudyError(
                f"no worker could start ({self._last_error}); install this qsweep on every node",
                "ray",
            )
        taken = Counter((hand.node, hand.has_gpu) for hand in self.hands)
        for _, rank, node, has_gpu in sorted(places):
            # One that waits for a core which others hold must not keep a free one from being used.
            if rank >= taken[node, has_gpu] and (len(self.hands) < most or not self.has_ready):
                if len(self.hands) >= most and taken[node, has_gpu]:
                    continue
                actor = self._class.options(
                    num_cpus=int(any(each[2:] == (node, False) for each in places) or not has_gpu),
                    num_gpus=int(has_gpu),
                    scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False),
                ).remote(has_gpu)
                starting = actor.prepare.remote(self._orders, self._device if has_gpu else "cpu")
                self.hands.append(Hand(actor, node, has_gpu, starting))
                taken[node, has_gpu] += 1

    def started(self, hand: Hand) -> None:
        try:
            facts = self._ray.get(hand.starting)
        except self._ray.exceptions.RayError as error:
            if isinstance(cause := getattr(error, "cause", None), StudyError):
                raise cause from None
            self._false_starts[hand.node] += 1
            self._last_error = str(error).strip().splitlines()[-1]
            self.drop(hand)
            if self._false_starts[hand.node] == _MOST_FALSE_STARTS:
                LOG.warning(
                    "qsweep: a node is left out, as no worker starts there (%s)", self._last_error
                )
        else:
            hand.starting = None
            LOG.info(
                "worker ready",
                extra={"worker": facts | {"node": hand.node, "has_gpu": hand.has_gpu}},
            )

    def drop(self, hand: Hand) -> None:
        self.hands.remove(hand)
        self._ray.kill(hand.actor)

    def close(self) -> None:
        if self._has_head:
            for hand in list(self.hands):
                self.drop(hand)
            self.request(0)

    def is_alive(self, node: str) -> bool:
        return any(each["NodeID"] == node for each in self._nodes())

    @property
    def has_ready(self) -> bool:
        return any(hand.starting is None for hand in self.hands)

    def _nodes(self) -> list[dict[str, Any]]:
        return [each for each in self._ray.nodes() if each["Alive"]]

    def _places(self, node: dict[str, Any]) -> list[tuple[bool, int, str, bool]]:
        """(lacks a GPU, its rank on the node, the node, has a GPU)"""
        resources = node["Resources"]
        gpus = int(resources.get("GPU", 0)) * (self._device != "cpu")
        fitting = max(int(resources.get("memory", 0) // self._worker_bytes), 1)
        cores = (min(int(resources.get("CPU", 0)), fitting) - gpus) * (self._device != "gpu")
        return [
            (not has_gpu, rank, node["NodeID"], has_gpu)
            for has_gpu, count in ((True, gpus), (False, cores))
            for rank in range(count)
        ]
