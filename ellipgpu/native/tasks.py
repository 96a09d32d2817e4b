"""The records that describe a job, and the loops in which threads work it off."""

from .intrinsics import acquire, claim, jump, release, word_at
from .kernels import Integers, Loop

# A call runs a kernel. It is a record of int64 words, of which the last three are the kernel's to
# read: the rows from FIRST up to END, and how many words after its table its RESULTS go.
# Its TABLE is counted in bytes from the job's FRAME, so that one job serves any set of arrays.
KERNEL, TABLE, FIRST, END, RESULTS, CALL_WORDS = range(6)
# A task is a run of calls, which may start once the job's first AFTER tasks are done.
CALLS, COUNT, AFTER, TASK_WORDS = range(4)
# A mailbox counts tasks over its whole life. Each counter has a cache line to itself.
POSTED, CLAIMED, DONE, TASKS, BASE, FRAME, YIELD, MAILBOX_WORDS = 0, 16, 32, 48, 49, 50, 51, 64


def _take_task(mailbox: Integers) -> bool:
    """Run the next task, and tell whether there may be more."""
    number = acquire(mailbox, CLAIMED)
    if number >= acquire(mailbox, POSTED):
        return False
    if claim(mailbox, CLAIMED, number):
        # The job cannot end before this task does, so its description stands.
        base = mailbox[BASE]
        task = mailbox[TASKS] + 8 * TASK_WORDS * (number - base)
        while acquire(mailbox, DONE) < base + word_at(task, AFTER):
            jump(mailbox[YIELD], 0, 0)
        for k in range(word_at(task, COUNT)):
            call = word_at(task, CALLS) + 8 * CALL_WORDS * k
            jump(word_at(call, KERNEL), mailbox[FRAME] + word_at(call, TABLE), call)
        release(mailbox, DONE, 1)
    return True


@Loop
def lead(mailbox: Integers, address: int, count: int, frame: int) -> int:
    """Post a job, take part in it, and return when it is done."""
    mailbox[TASKS], mailbox[BASE], mailbox[FRAME] = address, mailbox[POSTED], frame
    end = release(mailbox, POSTED, count) + count
    while acquire(mailbox, DONE) < end:
        if not _take_task(mailbox):
            jump(mailbox[YIELD], 0, 0)
    return 0


@Loop
def serve(mailbox: Integers, patience: int) -> int:
    """Take tasks, until none has been posted or under way for `patience` turns."""
    idle = 0
    while idle < patience:
        if _take_task(mailbox) or acquire(mailbox, DONE) < acquire(mailbox, POSTED):
            idle = 0
        idle += 1
        jump(mailbox[YIELD], 0, 0)
    return 0
