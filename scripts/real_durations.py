"""How the model's optimal policy fares under lognormal stays, against the rules:  python scripts/real_durations.py

The wards are invented, and small enough to solve. It prints the table of docs/results.md in a few minutes.
"""

import qbench

EPISODES = 6000  # weeks


def ward(servers: int, *classes: dict) -> dict:
    return {"period": "2h", "objective": "long-run", "preemptive": False, "servers": servers, "classes": list(classes)}


def patients(name: str, need: object, arrival: object, mean: int, cost: int, **keys: object) -> dict:
    """The median stay is 60% of the mean, in hours."""
    stay = {"mean": f"{mean}h", "median": f"{0.6 * mean:g}h"}
    return {"name": name, "need": need, "arrival": arrival, "duration": stay, "cost": cost, **keys}


WARDS = {
    "6 nurses; patients need one or half of one, and wait": ward(
        6, patients("critical", 1, "1.4/day", 48, cost=4), patients("stable", "1/2", "1.3/day", 72, cost=1)
    ),
    "12 beds; emergencies give up after 4 h, and electives are turned away": ward(
        12,
        patients("emergency", 1, "3/day", 60, cost=1, patience="4h", abandonment_cost=600),
        patients("elective", 1, "2/day", 48, cost=1, patience="0s", abandonment_cost=150),
    ),
    "5 nurses; the same, but electives come by day and need half of one": ward(
        5,
        patients("emergency", 1, "3/day", 24, cost=1, patience="4h", abandonment_cost=600),
        patients("elective", "1/2", {"08:00": "0.5/h", "16:00": 0}, 18, cost=1, patience="0s", abandonment_cost=100),
    ),
}

if __name__ == "__main__":
    print("| Ward | Best rule | Above optimal, in the model | Above the model's optimal policy, with lognormal stays |")
    print("| --- | --- | ---: | ---: |")
    for title, scenario in WARDS.items():
        result = qbench.compare(scenario, ["optimal", "tuned", "cmu", "idle-avoid"], episodes=EPISODES)
        optimal, *rules = result.to_dict()["policies"]
        best = min(rules, key=lambda row: row["real_cost"])
        paired = max(row["real_above_best"]["ci95"] for row in (optimal, best))  # One of the two is the best.
        change = f"{best['real_cost'] / optimal['real_cost'] - 1:+.2%} ± {paired / optimal['real_cost']:.2%}"
        print(f"| {title} | `{best.get('tuned', best['policy'])}` | {best['gap']:.2%} | {change} |", flush=True)
