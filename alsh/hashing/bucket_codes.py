"""The buckets' sign codes, in the scan's layout.

A change writes the buckets that it touches anew, after those in use, so earlier states stay whole.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from alsh.hashing.rows import aligned_empty
from alsh.hashing.sign_maps import LEADING
from alsh.hashing.signs import BLOCK

_WORDS = LEADING // 2 + 2  # after a record's signs: its leading values, scale and offset
Renaming = Callable[[np.ndarray], np.ndarray]  # gives each member's new row, or -1 to drop it


@dataclass(frozen=True)
class Entries:
    """Codes to put into buckets."""

    buckets: np.ndarray
    rows: np.ndarray
    records: np.ndarray


@dataclass(frozen=True)
class BucketCodes:
    """Each bucket is a run of blocks, whose first `sizes` slots are filled."""

    blocks: np.ndarray
    members: np.ndarray  # (blocks, BLOCK): each slot's row, or -1
    first_blocks: np.ndarray
    sizes: np.ndarray
    used: int  # blocks, with those that only earlier states need

    @classmethod
    def empty(cls, buckets: int, bits: int) -> "BucketCodes":
        room = _room(1, (bits // 8 + 4 * _WORDS) * BLOCK)
        return cls(*room, np.zeros(buckets, np.int64), np.zeros(buckets, np.int64), 0)

    @property
    def nbytes(self) -> int:
        return self.blocks[: self.used].nbytes + self.members[: self.used].nbytes

    def crowding(self) -> float:
        """The size of the typical member's bucket, as a multiple of the mean size."""
        return float((self.sizes**2).mean() / self.sizes.mean() ** 2)

    def members_of(self, bucket: int) -> np.ndarray:
        first = self.first_blocks[bucket] * BLOCK
        return self.members.reshape(-1)[first : first + self.sizes[bucket]]

    def renamed(self, buckets: np.ndarray, rename: Renaming) -> "BucketCodes":
        """With these buckets' members changed or dropped."""
        changes = {}
        for bucket in buckets:
            if ((new := rename(old := self.members_of(bucket))) != old).any():
                changes[bucket] = new
        touched = np.array(list(changes), np.int64)
        codes = self._with_copies_of(touched, self.sizes[touched])
        for bucket, members in changes.items():
            first, size = codes.first_blocks[bucket] * BLOCK, int((members >= 0).sum())
            codes.members_of(bucket)[:] = members
            holes = first + np.flatnonzero(members[:size] < 0)
            movers = first + size + np.flatnonzero(members[size:] >= 0)
            codes._put(holes, *codes._take(movers))
            codes._clear(first + size, first + len(members))
            codes.sizes[bucket] = size
        return codes

    def including(self, entries: Entries) -> "BucketCodes":
        order = entries.buckets.argsort(kind="stable")
        touched, starts, counts = np.unique(
            entries.buckets[order], return_index=True, return_counts=True
        )
        codes = self._with_copies_of(touched, self.sizes[touched] + counts)
        ends = codes.first_blocks[touched] * BLOCK + self.sizes[touched]
        slots = np.arange(len(order)) + (ends - starts).repeat(counts)
        for first in range(0, len(order), 4096):
            some = order[first : first + 4096]
            records, lines = entries.records[some], entries.records.shape[1] - 4 * _WORDS
            words = np.ascontiguousarray(records[:, lines:]).view(np.int32)
            codes._put(slots[first : first + 4096], entries.rows[some], records[:, :lines], words)
        codes.sizes[touched] += counts
        return codes

    def _with_copies_of(self, buckets: np.ndarray, wanted: np.ndarray) -> "BucketCodes":
        """A state in which these buckets may be written, and have room for `wanted` slots."""
        have, want = -(-self.sizes // BLOCK), -(-wanted // BLOCK)
        blocks, members, used = self.blocks, self.members, self.used
        if used + want.sum() > len(blocks):  # all move to new memory, which drops the unused blocks
            every = have.copy()
            every[buckets] = want
            buckets, want, used = np.arange(len(every)), every, 0
            blocks, members = _room(2 * int(every.sum()) + 1, blocks.shape[1])
        first_blocks = self.first_blocks.copy()
        first_blocks[buckets] = used + want.cumsum() - want
        codes = BucketCodes(
            blocks, members, first_blocks, self.sizes.copy(), used + int(want.sum())
        )
        for bucket, room in zip(buckets.tolist(), want.tolist(), strict=True):
            old, new, count = self.first_blocks[bucket], first_blocks[bucket], have[bucket]
            blocks[new : new + count] = self.blocks[old : old + count]
            members[new : new + count] = self.members[old : old + count]
            if room > count:
                fresh = slice(new + count, new + room)
                blocks[fresh], members[fresh] = 0, -1
                blocks.view(np.float32)[fresh, -BLOCK:] = -np.inf
        return codes

    def _by_slot(self) -> tuple[np.ndarray, np.ndarray]:
        """Views of the signs, (blocks, 4, 16, bytes), and of the other words, (blocks, 64, 6)."""
        count, tail = len(self.blocks), 4 * _WORDS * BLOCK
        signs = self.blocks[:, :-tail].reshape(count, -1, 16, 4)
        words = self.blocks[:, -tail:].view(np.int32).reshape(count, _WORDS, BLOCK)
        return signs.transpose(0, 3, 2, 1), words.transpose(0, 2, 1)

    def _take(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (signs, words), (block, row) = self._by_slot(), divmod(slots, BLOCK)
        return self.members[block, row], signs[block, row // 16, row % 16], words[block, row]

    def _put(
        self, slots: np.ndarray, rows: np.ndarray, signs: np.ndarray, words: np.ndarray
    ) -> None:
        (all_signs, all_words), (block, row) = self._by_slot(), divmod(slots, BLOCK)
        all_signs[block, row // 16, row % 16] = signs
        all_words[block, row], self.members[block, row] = words, rows

    def _clear(self, first: int, last: int) -> None:
        block, row = divmod(np.arange(first, last), BLOCK)
        blank = np.array([0] * (_WORDS - 1) + [-np.inf], np.float32).view(np.int32)
        self._by_slot()[1][block, row], self.members[block, row] = blank, -1


def _room(count: int, block_bytes: int) -> tuple[np.ndarray, np.ndarray]:
    return aligned_empty((count, block_bytes), np.uint8), np.empty((count, BLOCK), np.int32)
