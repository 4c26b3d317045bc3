"""Opening and merging many shards at once, for a query."""

import contextlib
from collections.abc import Sequence

from zlib_ng import zlib_ng

from sketchpipe.app._state.state import PartitionId, ShardId
from sketchpipe.app._state.stored import Opened, Stored, open_shard, outline
from sketchpipe.app._state.tails import length, read_tail
from sketchpipe.schemas.errors import DamagedError


def open_tails(partition: PartitionId, shards: Sequence[tuple[ShardId, Stored]]) -> list[Opened]:
    """Shards of one dimension that have no sketch, as one shard under the first one's name.

    Reading their tails end to end is several times quicker. If that fails they are opened one by
    one, so that the error names the damaged one.
    """
    name, stored = partition.name(shards[0][0]), [each for _, each in shards]
    if all(each.tail and zlib_ng.adler32(each.tail) == each.tail_checksum for each in stored):
        with contextlib.suppress(DamagedError, ValueError):
            for each in {each.stamp: each for each in stored}.values():  # Most have the same one.
                outline(name, each)
            stamp, dim = outline(name, stored[0])
            tail = read_tail(b"".join([each.tail for each in stored]), dim)
            if (count := sum(map(length, tail))) == sum(each.tail_count for each in stored):
                return [Opened(name, stamp, dim, count, None, tail, stored[0].window_ms)]
    return [open_shard(partition.name(shard), each) for shard, each in shards]
