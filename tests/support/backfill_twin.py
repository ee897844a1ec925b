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


def backfill(jobs, servers, need=0, time=0, cost=0, age=math.inf, reserve=0):
    def decide(now, queue, running, finished):
        def estimate(job):
            if job["request"] > 0:
                return job["request"]
            like = [other for other in finished if other["kind"] == job["kind"]] or finished
            return fmean(other["duration"] for other in like) if like else 1.0

        def rank(job):
            if now - job["arrival"] >= age:
                return -1
            return job["need"] ** need * estimate(job) ** time / job["cost"] ** cost

        reserved, blocked = None, False
        for job in sorted(queue, key=rank):
            fits = job["need"] <= servers - sum(other["need"] for other in running)
            if not fits and not blocked and now - job["arrival"] >= reserve:
                times = sorted(max(other["due"], now) for other in running)
                reserved = job, next(t for t in times if has_room(running, t, job["need"]))
            blocked |= not fits
            job["due"] = now + estimate(job)
            if fits and (reserved is None or has_room([*running, job], reserved[1], reserved[0]["need"])):
                yield job

    def has_room(running, when, wanted):
        return wanted + sum(job["need"] for job in running if job["due"] > when) <= servers

    return replay(jobs, decide)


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
