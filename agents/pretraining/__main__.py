"""Train the weights of pretrained: make the examples on every core, and fit the network to them on one.

Stop it at any time: the same command goes on from the last shard or checkpoint in the folder.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import threadpoolctl
import torch

from agents.pretraining.dataset import batch_of, grouped
from agents.pretraining.examples import read_shard
from agents.pretraining.fitting import Fit, Settings
from agents.pretraining.shards import SOURCES, Shard
from qenv.support.errors import InputError
from qenv.support.threads import set_threads, thread_count


def use_one_core() -> None:
    set_threads(1)
    threadpoolctl.threadpool_limits(1)
    torch.set_num_threads(1)


def make_shards(shards: list[Shard], folder: Path) -> None:
    missing = [shard for shard in shards if not shard.path(folder).exists()]
    pool = ProcessPoolExecutor(thread_count(), multiprocessing.get_context("spawn"), set_threads, (1,))
    try:
        for done, future in enumerate(as_completed([pool.submit(shard.make, folder) for shard in missing]), 1):
            future.result()
            print(f"shard {len(shards) - len(missing) + done} of {len(shards)}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m agents.pretraining", description=__doc__)
    parser.add_argument("folder", type=Path, help="for the examples, the checkpoint and weights.npz")
    parser.add_argument("--steps", type=int, default=Settings().steps, help="of the optimiser")
    parser.add_argument("--shards", type=int, help="at most so many of each family, for a short trial")
    args = parser.parse_args()
    if args.steps < 1 or (args.shards is not None and args.shards < 1):
        parser.error("--steps and --shards must be at least 1")

    shards = [Shard(family, n) for family, source in SOURCES.items() for n in range(source.shards)[: args.shards]]
    make_shards(shards, args.folder / "examples")
    use_one_core()
    torch.set_flush_denormal(True)
    groups = grouped(batch_of(each) for shard in shards for each in read_shard(shard.path(args.folder / "examples")))
    print(f"{sum(len(group.weights) for group in groups):,} states", flush=True)
    fit = Fit(groups, Settings(steps=args.steps))
    fit.run(
        args.folder / "checkpoint.safetensors",
        lambda step, regret: print(f"step {step:,} of {args.steps:,}: regret {regret:.3%}", flush=True),
    )
    fit.export(args.folder / "weights.npz")
    print(f"wrote {args.folder / 'weights.npz'}")


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
