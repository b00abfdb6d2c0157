"""The default `estimate` beside its peers: `PYTHONPATH=tests python tests/benchmarks/speed.py`."""

import argparse
import cProfile
import pstats
from functools import partial

import dask
import peers
from material import footage, living, noisy, seconds, time_lapse
from scenes import error

import napari_egomotion as ego

CASES = {
    "noisy": (partial(noisy, 512, 200), "rigid"),
    "living": (partial(living, 512, 200), "rigid"),
    "512": (partial(time_lapse, 512, 200), "rigid"),
    "2048": (partial(time_lapse, 2048, 60), "rigid"),
    "360p": (partial(footage, (360, 640), 200), "homography"),
    "1080p": (partial(footage, (1080, 1920), 100), "homography"),
    "4K": (partial(footage, (2160, 3840), 50), "homography"),
}
#: Each peer gets the first frames only, up to this many pixels, since some take seconds a frame.
PEERS = {peers.ecc: 2**24, peers.tracking: 2**26, peers.stackreg: 2**21, peers.correlation: 2**23}


def held(work):
    """The share of one thread's time that is not spent in kernels that release the GIL."""
    profile = cProfile.Profile()
    profile.runcall(work)
    free = sum(
        own
        for (file, _, name), (_, _, own, *_) in pstats.Stats(profile).stats.items()
        if file.endswith(("images.py", "dense.py", "fitting.py", "kernels.py"))
        and name != "prepare"
    )
    return 1 - free / seconds(work)[0]


def compare(case):
    make, model = CASES[case]
    frames, truth = make()
    shape = frames.shape[1:3]

    def row(name, method, count, repeats):
        spent, found = seconds(lambda: method(frames[:count], model), repeats)
        each, missed = 1000 * spent / (count - 1), error(found, truth[:count], shape)[1:].mean()
        print(f"| {case} | {name} | {count} | {missed:.4f} | {each:.2f} |", flush=True)

    def ours(frames, model):
        return ego.estimate(frames, model=model).matrices

    ours(frames[:4], model)
    row("estimate", ours, len(frames), 3)
    with dask.config.set(scheduler="sync"):
        row("estimate, one thread", ours, len(frames), 3)
        print(f"| {case} | share that holds the GIL | {held(partial(ours, frames, model)):.0%} |")
    for peer, pixels in PEERS.items():
        count = min(max(pixels // (shape[0] * shape[1]), 2), len(frames))
        row(peer.__name__, peer, count, 1 if peer is peers.stackreg else 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    print("| case | method | frames | mean error, px | ms a frame |\n|---|---|---|---|---|")
    for case in parser.parse_args().cases or CASES:
        compare(case)
