"""Find the damage in a Zarr result, and keep it from being read as an answer.

Each stored chunk ends in its CRC-32C, which any Zarr reader checks. A chunk that is gone would read
as missing values, so qsweep looks for that itself.
"""

from collections.abc import Iterable
from typing import Any

import google_crc32c
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import WrapperStore

from qsweep.model.errors import StudyError


def is_intact(stored: bytes) -> bool:
    return len(stored) > 4 and google_crc32c.value(stored[:-4]).to_bytes(4, "little") == stored[-4:]


def has_checksums(array: zarr.Array) -> bool:
    """Those of the first release have none, and leave out chunks that hold nothing."""
    return any(isinstance(each, Crc32cCodec) for each in array.compressors)


def chunk_key(array: zarr.Array, position: Iterable[int]) -> str:
    """`position` counts the chunks along the axes of the sweep."""
    index = (*position, *[0] * array.ndim)[: array.ndim]
    return f"{array.path}/{array.metadata.encode_chunk_key(index)}"


class CheckedStore(WrapperStore):
    """Reading a chunk that is damaged or gone is an error that says what to do."""

    def watch(self, group: zarr.Group, is_whole: bool, name: str) -> None:
        self._arrays, self._is_whole, self._name = dict(group.arrays()), is_whole, name

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._store.get(key, prototype, byte_range)
        name, _, rest = key.partition("/")
        array = self._arrays.get(name)
        if array is None or rest.split("/")[0] != "c" or not has_checksums(array):
            return found
        if found is not None and (byte_range or is_intact(found.to_bytes())):
            return found
        if found is None and not self._is_whole:
            # The status is written last, and a chunk without one is only pending.
            status = chunk_key(self._arrays["status"], map(int, rest.split("/")[1:]))
            if not await self._store.exists(status):
                return None
        raise StudyError(
            f"the chunk {key} is damaged or gone; run the sweep's command again to repair it",
            file=self._name,
        )
