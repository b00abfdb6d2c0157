"""How often troubled films come out right: `PYTHONPATH=tests python tests/benchmarks/trust.py`."""

import argparse
import time
from collections import Counter

import numpy as np
from troubles import film, outcome

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--start", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    options = parser.parse_args()
    outcome(film(0))
    words, errors, doubts, seconds = Counter(), [], [], []
    for seed in range(options.start, options.start + options.count):
        case, start = film(seed), time.perf_counter()
        word, missed, stated = outcome(case)
        seconds.append(time.perf_counter() - start)
        words[word] += 1
        errors += missed.tolist()
        doubts += stated.tolist()
        if word != "right":
            print(f"{seed}: {word}, {missed.max(initial=0):.1f} px: {case.story}", flush=True)
    for word, count in words.most_common():
        print(f"{word}: {count / options.count:.1%}")
    print(f"within twice the uncertainty: {np.mean(np.array(errors) < 2 * np.array(doubts)):.1%}")
    print(f"median error and uncertainty: {np.median(errors):.3f}, {np.median(doubts):.3f} px")
    print(f"median and longest time: {np.median(seconds):.2f}, {max(seconds):.2f} s")
