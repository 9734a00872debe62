"""A hashed index of the rows of an integer array, for kernels."""

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel

FREE = -1
NO_KEY = np.uint64(0)  # of a row with no entries
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


def new_buckets(room: int) -> Array:
    """Return an empty index for so many rows."""
    return np.full(1 << (2 * room - 1).bit_length(), FREE, np.int32)


@kernel
def mixed(key: Number, entry: int) -> Number:
    """Take one more entry of a row into its key."""
    return (key ^ (key >> _HALF)) * _MIXER + np.uint64(entry)


@kernel
def first_bucket(key: Number) -> int:
    """Return where the search for a key begins, before that is cut to the index's length."""
    key *= _MIXER
    return int(np.int64(((key ^ (key >> _HALF)) * _MIXER) >> _HALF))


@kernel
def bucket_of(buckets: Array, rows: Array, row: Array) -> int:
    """Return the bucket that holds the number of `row`, or else a free one."""
    key = NO_KEY
    for entry in row:
        key = mixed(key, entry)
    mask = len(buckets) - 1
    bucket = first_bucket(key) & mask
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
