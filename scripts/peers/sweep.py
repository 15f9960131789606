"""Finds the pruning ratio at which a peer's model takes as long as Trimtab's."""

import statistics
import time

from examples import session_of

ROUNDS = 25
# A model that is this near to the time counts as equal.
NEAR = 0.01


def time_ratio(session, other, feed):
    def seconds(each):
        each.run(None, feed)
        start = time.perf_counter()
        each.run(None, feed)
        return time.perf_counter() - start

    return statistics.median(seconds(session) / seconds(other) for _ in range(ROUNDS))


def matching_ratio(cut, rival, feed, steps=64):
    """The largest ratio at which `cut(ratio)` is no faster than the file `rival`, and its time as a multiple of that.

    The step that is left over thus goes to the peer, as a slower and more accurate model.
    """
    other, low, high, best = session_of(rival), 0, steps, None
    while high - low > 1:
        middle = (low + high) // 2
        share = time_ratio(session_of(cut(middle / steps)), other, feed)
        if share < 1 - NEAR:
            high = middle
        else:
            low, best = middle, share
    return low / steps, best or time_ratio(session_of(cut(0)), other, feed)
