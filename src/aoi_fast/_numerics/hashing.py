"""A hashed index of the rows of an integer array, for kernels."""

import numpy as np

from aoi_fast._base.jit import Array, kernel

FREE = -1
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


def new_buckets(room: int) -> Array:
    """Return an empty index for so many rows."""
    return np.full(1 << (2 * room - 1).bit_length(), FREE, np.int32)


@kernel
def bucket_of(buckets: Array, rows: Array, row: Array) -> int:
    """Return the bucket that holds the number of `row`, or else a free one."""
    key = np.uint64(0)
    for entry in row:
        key = (key ^ (key >> _HALF)) * _MIXER + np.uint64(entry)
    key *= _MIXER
    mask = len(buckets) - 1
    bucket = int(np.int64(((key ^ (key >> _HALF)) * _MIXER) >> _HALF)) & mask
    while buckets[bucket] != FREE and not is_same(rows[buckets[bucket]], row):
        bucket = (bucket + 1) & mask
    return bucket


@kernel
def index_all(buckets: Array, rows: Array) -> None:
    for number in range(len(rows)):
        buckets[bucket_of(buckets, rows, rows[number])] = number


@kernel
def is_same(first: Array, second: Array) -> bool:
    same = True
    for place in range(len(first)):
        same &= first[place] == second[place]
    return same


@kernel
def copy_row(source: Array, target: Array) -> None:
    for place in range(len(source)):
        target[place] = source[place]
