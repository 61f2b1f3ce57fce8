"""Seeded fuzzing of the text reader, the rule parser and the model loader.

    python tests/fuzzing.py [ROUNDS] [FIRST SEED]

Each input must give a result or a DataError, within a cap on memory and on time.
"""

import json
import random
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dask_outliers

SECONDS = 20
BYTES = 4 << 30
TABLES = [
    'id,pay,town\n1,2.5,"a, b"\n2,,c\n3,1e3,"d\ne"\nTotal,1002.5,\n',
    "Title\n\nid;Pay;;Cost;\n;2020;2021;2020;2021\n01;1.250,5;CHF 3;: c;<0,5\n02;7;(4);1 p;9\n",
    "name      n     x\nAl Bo     1   2.5\nCy            3.5\nDi       22   4.0\n",
]
TABLE_BITS = [
    '"',
    ",",
    ";",
    "\t",
    "\n",
    "\r",
    "  ",
    "9" * 25,
    "-",
    "1e999",
    "€",
    "\0",
    "\ufeff",
    "é",
]
RULES = [
    "a + b == c; if (a > 0) b >= 2 * a\nr: is.na(a) | k %in% c('x', 'y')\n",
    "rules:\n- expr: abs(a - b) <= 0.1 * c\n  name: near\n",
    "name,rule\nr1,a / b < 3\nr2,c >= 0 & c != 9\n",
    "g := var_group(a, b)\ng >= 0\nFAIL: a = 1;",
]
RULE_BITS = [*"()'\"`!&|^*/-:#\n[]{}<", "(" * 300, "-" * 300, "1e999", "^99999", "if (", "NA", "0"]
VALUES = [None, True, -1, 0, 2**70, 1e308, "", "nan", [], [[]], {}, {"type": "model"}, [1e9, 1e9]]
ROWS = pd.DataFrame({"a": [1, 2, np.nan], "b": [2.0, 0, 1], "c": [3, 2, 1], "k": ["x", None, "z"]})


def mutated(rng, text, bits):
    for _ in range(rng.randint(1, 6)):
        start = rng.randrange(len(text) + 1)
        stop = start + rng.choice([0, 0, 1, 2, 8])
        other = rng.randrange(len(text) + 1)
        text = text[:start] + rng.choice([*bits, "", text[other : other + 12]]) + text[stop:]
    return text


def table(rng, path):
    text = mutated(rng, rng.choice(TABLES), TABLE_BITS)
    path.write_bytes(text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace"))
    dask_outliers.read(path, blocksize=rng.choice([20, 10**6])).compute(scheduler="sync")


def rules(rng, path):
    path.write_text(mutated(rng, rng.choice(RULES), RULE_BITS), encoding="utf-8")
    try:
        ROWS.outliers.check(dask_outliers.Rules.read(path))
    except FileNotFoundError:  # of a file that the rules include
        return


def places(node):
    items = node.items() if isinstance(node, dict) else enumerate(node[:4])
    for key, value in items:
        yield node, key
        if isinstance(value, dict | list):
            yield from places(value)


def model(rng, path):
    saved = rng.choice(sorted((Path(__file__).parent / "models").rglob("*.json")))
    document = json.loads(saved.read_text())
    for node, key in rng.choices(list(places(document)), k=rng.randint(1, 2)):
        node[key] = rng.choice([*VALUES, node[key] * 2 if isinstance(node[key], list) else 3])
    text = json.dumps(document)
    path.write_text(mutated(rng, text, '[]{}",') if rng.random() < 0.1 else text)
    dask_outliers.load(path)


def main(rounds=300, first=0):
    resource.setrlimit(resource.RLIMIT_DATA, (BYTES, BYTES))
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    warnings.simplefilter("ignore")
    faults = 0
    with tempfile.TemporaryDirectory() as folder:
        for target in (table, rules, model):
            results = 0
            for seed in range(first, first + rounds):
                signal.alarm(SECONDS)
                try:
                    target(random.Random(seed), Path(folder, "input.txt"))
                    results += 1
                except dask_outliers.DataError:
                    continue
                except (Exception, KeyboardInterrupt):
                    faults += 1
                    print(f"{target.__name__}, seed {seed}: {traceback.format_exc(-2)}")
            print(f"{target.__name__}: {results} results in {rounds}")
    return faults


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
