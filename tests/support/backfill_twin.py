"""Backfilling and Adaptive Quickswap, the slow and obvious way. `make bench` uses the first as a peer."""

import math
from statistics import fmean


def replay(jobs, decide):
    """Each job's start. A job is a dict; ``decide`` gets the time, the queue, and the running and finished jobs."""
    coming, queue, running, finished = [dict(job, id=i) for i, job in enumerate(jobs)][::-1], [], [], []
    while coming or running:
        now = min([job["end"] for job in running] + [job["arrival"] for job in coming[-1:]])
        finished += [job for job in running if job["end"] <= now]
        running = [job for job in running if job["end"] > now]
        while coming and coming[-1]["arrival"] <= now:
            queue.append(coming.pop())
        for job in decide(now, list(queue), running, finished):
            job["start"], job["end"] = now, now + job["duration"]
            queue.remove(job)
            running.append(job)
    return [job["start"] for job in sorted(finished, key=lambda job: job["id"])]


def backfill(
    jobs, servers, need=0, time=0, cost=0, halving=math.inf, age=math.inf, reserve=0, blocked=1, scale=1, reservations=1
):
    def estimate(job, finished):
        if job["request"] > 0:
            return job["request"]
        like = [other for other in finished if other["kind"] == job["kind"]] or finished
        return fmean(other["duration"] for other in like) if like else 1.0

    def fits(job, running):
        return job["need"] <= servers - sum(other["need"] for other in running)

    def rank(job, now, running, finished):
        if now - job["arrival"] >= age:
            return -math.inf
        key = job["need"] ** need * estimate(job, finished) ** time / job["cost"] ** cost
        return math.log2(key * (1 if fits(job, running) else blocked)) - (now - job["arrival"]) / halving

    def one_reservation(now, queue, running, finished):
        def in_order():
            return sorted(queue, key=lambda job: (rank(job, now, running, finished), job["id"]))

        while queue and fits(first := in_order()[0], running):
            queue.remove(first)
            first["due"] = now + estimate(first, finished)
            yield first
        if not queue:
            return
        shadow, extra = math.inf, 0
        if now - first["arrival"] >= reserve:
            shadow = min(t for t in (max(job["due"], now) for job in running) if room_at(t, running) >= first["need"])
            extra = room_at(shadow, running) - first["need"]
        for job in in_order():
            in_time = now + scale * estimate(job, finished) <= shadow
            if fits(job, running) and (in_time or job["need"] <= extra):
                extra -= 0 if in_time else job["need"]
                job["due"] = now + estimate(job, finished)
                yield job

    def room_at(when, running):
        return servers - sum(job["need"] for job in running if job["due"] > when)

    def all_reservations(now, queue, running, finished):
        """A moment is a time, and then 1 if the jobs that have overrun are gone."""
        booked = [((now, 0), (max(job["due"], now), 1), job["need"]) for job in running]
        queue.sort(key=lambda job: rank(job, now, running, finished))
        while any(fits(job, running) for job in queue):
            job = queue.pop(0)
            length = estimate(job, finished)
            for start in sorted([(now, 0), *(end for _, end, _ in booked)]):
                end = (start[0] + length, 1)
                moments = [start, *(begin for begin, _, _ in booked if start < begin < end)]
                if all(job["need"] + sum(n for a, b, n in booked if a <= m < b) <= servers for m in moments):
                    break
            if start == (now, 0) or now - job["arrival"] >= reserve:
                booked.append((start, end, job["need"]))
            if start == (now, 0):
                job["due"] = now + length
                yield job

    return replay(jobs, one_reservation if reservations == 1 else all_reservations)


def quickswap(jobs, servers):
    draining = False

    def decide(now, queue, running, finished):
        nonlocal draining
        waiting = []
        for job in sorted(queue, key=lambda job: -job["need"]):
            if job["need"] <= servers - sum(other["need"] for other in running):
                draining = False
                yield job
            elif draining:
                return
            else:
                waiting.append(job["need"])
        draining = bool(waiting) and not {job["need"] for job in running} & set(waiting)

    return replay(jobs, decide)
