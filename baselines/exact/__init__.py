"""Exact dynamic programming: the optimal policy, and the expected cost of any other. Start at `solver.py`.

- Over a horizon, `step.py` runs backward induction on a grid of states from `space.py`. If the whole grid is too large,
  `total_cost.py` caps the queues, and solves twice: jobs past a cap leave at a low price, and then at a high one
  (`single_job.py`). That brackets the optimum, and `caps.py` widens the caps until the bracket is narrow enough.
- In the long run, `average_cost` does the same by relative value iteration.
- A given policy's cost over a horizon needs no caps: `forward.py` propagates the distribution of the state.

A state is the jobs in service and the jobs waiting, per class. A *busy state* is one vector of the former, and a *cell*
one of the latter. A *table* holds the optimal action of every state. A `Size` is a grid with the estimated time and
memory of one *pass*, or backward induction, over it. A *round* is all the passes on one set of caps.

The *cycle* is the number of periods after which the arrival rates and capacities repeat. ``model.cycle`` is 0 over a
horizon, and ``model.periods`` is the length of a pass: the horizon or the cycle. ``model.trials`` is the n of binomial
arrivals, and 0 for Poisson ones.
"""
