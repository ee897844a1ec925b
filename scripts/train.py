"""Train an agent, save it, and measure it. Copy this as the start of your own experiment.

python scripts/train.py long-stays runs/long-stays --steps 500000
"""

import argparse

import agents
import qbench


def main() -> None:
    parser = argparse.ArgumentParser(description="Train PPO on one scenario.")
    parser.add_argument("scenario")
    parser.add_argument("out")
    parser.add_argument("--steps", type=int, default=500_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    settings = agents.Settings()  # Every hyperparameter is a field of this.
    agent = agents.train(args.scenario, seed=args.seed, steps=args.steps, settings=settings, out=args.out)
    for point in agent.curve:
        print(f"{point.steps:>12,} steps  cost {point.cost:,.2f}")
    print(qbench.compare(args.scenario, {"agent": agent, "idle-avoid": "idle-avoid"}))


if __name__ == "__main__":
    main()
