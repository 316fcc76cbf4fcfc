"""Threads extend one file with direct writes, and none may then see a size short of its own write (generic/207)."""

import itertools
import mmap
import os
import sys
from concurrent.futures import ThreadPoolExecutor

THREADS, BLOCK = 4, 4096
file = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT | os.O_DIRECT)
blocks, count = itertools.count(), int(sys.argv[2])


def extend(_):
    aligned, short = mmap.mmap(-1, BLOCK), 0
    while (block := next(blocks)) < count:
        os.pwrite(file, aligned, block * BLOCK)
        short += os.fstat(file).st_size < (block + 1) * BLOCK
    return short


with ThreadPoolExecutor(THREADS) as pool:
    total = sum(pool.map(extend, range(THREADS)))
if total:
    sys.exit(f"FAILED: {total} of {count} sizes were short of a finished write")
