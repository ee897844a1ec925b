"""Train an agent, save it, and measure it. Copy this as the start of your own experiment.

python scripts/train.py long-stays runs/long-stays --steps 500000
"""

import argparse

import agents
import baselines
import qenv


def main() -> None:
    parser = argparse.ArgumentParser(description="Train PPO on one scenario.")
    parser.add_argument("scenario")
    parser.add_argument("out")
    parser.add_argument("--steps", type=int, default=500_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    scenario = qenv.load_scenario(args.scenario)
    settings = agents.Settings()  # Every hyperparameter is a field of this.
    agent = agents.train(scenario, seed=args.seed, steps=args.steps, settings=settings, out=args.out)
    for point in agent.curve:
        print(f"{point.steps:>12,} steps  cost {point.cost:,.2f}")
    try:
        print(f"{baselines.evaluate(scenario, agent) / baselines.solve(scenario).cost - 1:z.3%} above optimal")
    except qenv.TooLargeError:
        run = qenv.simulate(scenario, agent)
        print(f"cost {run.mean:,.1f} ± {run.ci95:,.1f}; the fluid bound is {baselines.fluid_bound(scenario):,.1f}")


if __name__ == "__main__":
    main()
