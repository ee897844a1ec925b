"""Stays in stages, with patience, several resources and shifts, played the slow and obvious way."""

import math


def play(stays, capacity_at, changes, blocking):
    """Each stay has an ``arrival``, a ``patience`` and ``stages`` of (need, duration).

    It returns each stay's start, or None if it was lost, and when it left. ``changes`` are the times at which the
    capacity changes. The oldest stay that fits starts, and with ``blocking`` only the oldest of all may.
    """
    starts, ends = [None] * len(stays), [None] * len(stays)

    def boundaries(i):
        times = [starts[i]]
        for _, duration in stays[i]["stages"]:
            times.append(times[-1] + duration)
        return times

    now = -math.inf
    while None in ends:
        present = [i for i, stay in enumerate(stays) if ends[i] is None and stay["arrival"] <= now]
        times = [stay["arrival"] for stay in stays] + list(changes)
        for i in present:
            times += [stays[i]["arrival"] + stays[i]["patience"]] if starts[i] is None else boundaries(i)
        now = min(time for time in times if time > now)
        free, waiting = list(capacity_at(now)), []
        for i, stay in enumerate(stays):
            if ends[i] is not None or stay["arrival"] > now:
                continue
            if starts[i] is None:
                waiting.append(i)
            elif boundaries(i)[-1] <= now:
                ends[i] = now
            else:
                need, _ = stay["stages"][sum(time <= now for time in boundaries(i)) - 1]
                free = [room - own for room, own in zip(free, need, strict=True)]
        while True:
            blocked = False
            for i in waiting:
                need = stays[i]["stages"][0][0]
                has_left = stays[i]["patience"] > 0 and stays[i]["arrival"] + stays[i]["patience"] <= now
                if starts[i] is not None or ends[i] is not None or has_left:
                    continue
                if not blocked and all(own <= max(room, 0) for own, room in zip(need, free, strict=True)):
                    starts[i], free = now, [room - own for room, own in zip(free, need, strict=True)]
                else:
                    blocked = blocking
            leaving = [i for i in waiting if starts[i] is None and ends[i] is None]
            leaving = [i for i in leaving if stays[i]["arrival"] + stays[i]["patience"] <= now]
            for i in leaving:
                ends[i] = now
            if not leaving:
                break
    return starts, ends
