"""Simulates an exported policy from docs/export.md alone, with only the standard library.

python table_simulator.py policy.csv SLOTS prints the mean AoI and powers of 20 batches as JSON.
"""

import csv
import json
import math
import random
import sys
from collections import defaultdict
from pathlib import Path

BATCHES = 20
TIE = 1 - 1e-6


def read(path):
    """The header's facts, and for each state its chances and its (power, order, share) lists."""
    lines = path.read_text().splitlines()
    facts = {row[0][2:]: row[1:] for row in csv.reader(one for one in lines if one[0] == "#")}
    table = defaultdict(lambda: ([], []))
    for row in csv.DictReader(one for one in lines if one[0] != "#"):

        def cells(*names, row=row):
            return [float(value) for key, value in row.items() if key.split("_")[0] in names]

        chances, actions = table[tuple(cells("source", "round", "age"))]
        chances += cells("probability")
        actions.append((cells("power"), cells("order"), cells("share")))
    return facts, dict(table)


def sampler(folder, kind, parameter=None):
    if kind == "rayleigh":
        return lambda: random.expovariate(1)
    if kind == "trace":
        gains = [float(line) for line in (folder / parameter).read_text().split()]
        return lambda: random.choice(gains)
    value = float(parameter)
    if kind == "nakagami":
        return lambda: random.gammavariate(value, 1 / value)
    assert kind == "rician"
    return lambda: (
        (random.gauss(math.sqrt(2 * value), 1) ** 2 + random.gauss(0, 1) ** 2) / (2 * (value + 1))
    )


def act(facts, table, state):
    def draw(key):
        chances, actions = table[key]
        return random.choices(actions, chances)[0]

    seen = [(round_, min(age, int(facts["table_max_age"][0]))) for round_, age in state]
    if facts["layout"] == ["joint"]:
        return draw(sum(seen, ()))
    parts = [draw((n + 1, *own)) for n, own in enumerate(seen)]
    return [[part[field][0] for part in parts] for field in range(3)]


def decode(facts, received, order, share):
    rate = float(facts["rate"][0])
    decoded = {
        n for n, own in enumerate(share) if 0 < own < 1
        if received[n] >= own * (2 ** (rate / own) - 1) * TIE
    }  # fmt: skip
    queue = [int(n) - 1 for n in order if share[int(n) - 1] == 1]
    if facts.get("scheme.order") == ["adaptive"]:
        queue.sort(key=lambda n: -received[n])
    for place, n in enumerate(queue):
        later = queue[place + 1 :]
        noise = 1 + sum(received[k] for k in later)
        if facts.get("scheme.link") == ["threshold"]:
            noise = 2 ** (rate * len(later))
        if received[n] < (2**rate - 1) * noise * TIE:
            break
        decoded.add(n)
    return decoded


def advance(facts, round_, age, decoded):
    cap = int(facts["max_age"][0])
    if decoded:
        return 1, round_
    if age == cap and facts["overflow"] == ["wrap"]:
        return 1, 1
    return round_ % int(facts["max_rounds"][0]) + 1, min(age + 1, cap)


def simulate(path, slots):
    facts, table = read(path)
    weights, means = ([float(one) for one in facts[key]] for key in ("weights", "mean_gain"))
    sources = range(len(weights))
    fading = [sampler(path.parent, *facts[f"fading_{n + 1}"]) for n in sources]
    state, length = [(1, 1) for _ in sources], slots // BATCHES
    for _ in range(BATCHES):
        aoi, spent = 0, [0 for _ in sources]
        for _ in range(length):
            power, order, share = act(facts, table, state)
            aoi += sum(weights[n] * (state[n][1] + 0.5) for n in sources)
            spent = [spent[n] + power[n] for n in sources]
            received = [power[n] * means[n] * fading[n]() for n in sources]
            decoded = decode(facts, received, order, share)
            state = [advance(facts, *state[n], n in decoded) for n in sources]
        yield [total / length for total in (aoi, *spent)]


if __name__ == "__main__":
    random.seed(0)
    print(json.dumps(list(simulate(Path(sys.argv[1]), int(sys.argv[2])))))
