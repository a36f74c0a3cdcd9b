"""Run a loop in fixed blocks, on as many threads as happen to be present.

Each block has its own partial sums, and they are added in block order, so the number of threads
never changes a bit of the result. The main thread offers each helper thread a share, which is a range of blocks. It
takes back a share that has not been started, so a helper that has lost its core delays nobody.
"""

from parspm.codegen import work as w
from parspm.native.intrinsics import acquire, call, exchange, integers, offset, reals, yield_core
from parspm.native.jit import kernel
from parspm.native.signatures import IntegerPointer

#: Particles in a block.
BLOCK = 2048
MOST_THREADS = 64

# The threads share an array, the board. After these entries, each helper has a cache line for its offer and its reply.
SIZE, DISMISSED, _ROUTINE, _COUNT, _GRAIN, _WIDTH, _SHARES = range(7)
_LINE = 16  # in integers; a reply is 1 if the share's checks held, -1 if not, and 0 until it is done
BOARD_LENGTH = _LINE * MOST_THREADS
_TAKEN, _OFFERED = 0, 1
_PATIENCE = 4000  # a waiting thread spins so many times before it yields its core


@kernel
def run_blocks(work: IntegerPointer, routine: int, count: int, grain: int, width: int) -> bool:
    """Run `routine` on `count` items, `grain` to a block. Leave `width` sums at SUMS, and tell if its checks held."""
    sums, board = reals(work[w.SUMS]), integers(work[w.TEAM])
    if count <= grain:
        return call(routine, work, 0, count, sums) != w.FAULT
    blocks = (count + grain - 1) // grain
    shares = max(min(board[SIZE], blocks // 2), 1)
    board[_ROUTINE], board[_COUNT], board[_GRAIN], board[_WIDTH], board[_SHARES] = routine, count, grain, width, shares
    for share in range(1, shares):
        exchange(board, _LINE * share, _OFFERED)
    sound = True
    for share in range(shares):
        if share == 0 or exchange(board, _LINE * share, _TAKEN) == _OFFERED:
            sound &= _run_share(work, share)
            continue
        spins = 0
        while acquire(board, _LINE * share + 1) == 0:
            spins += 1
            if spins > _PATIENCE:
                yield_core()
        sound &= exchange(board, _LINE * share + 1, 0) > 0
    for block in range(1, blocks):
        for k in range(width):
            sums[k] += sums[block * width + k]
    return sound


@kernel
def _run_share(work: IntegerPointer, share: int) -> bool:
    sums, board = reals(work[w.SUMS]), integers(work[w.TEAM])
    count, grain, shares = board[_COUNT], board[_GRAIN], board[_SHARES]
    blocks = (count + grain - 1) // grain
    sound = True
    for block in range(blocks * share // shares, blocks * (share + 1) // shares):
        start, stop = block * grain, min((block + 1) * grain, count)
        sound &= call(board[_ROUTINE], work, start, stop, offset(sums, block * board[_WIDTH])) != w.FAULT
    return sound


@kernel
def assist(work: IntegerPointer, share: int) -> None:
    """Run in a helper thread, and do this share of every loop until the thread is dismissed."""
    board, mailbox = integers(work[w.TEAM]), _LINE * share
    spins = 0
    while not acquire(board, DISMISSED):
        if acquire(board, mailbox) == _OFFERED and exchange(board, mailbox, _TAKEN) == _OFFERED:
            exchange(board, mailbox + 1, 1 if _run_share(work, share) else -1)
            spins = 0
        spins += 1
        if spins > _PATIENCE:
            yield_core()
