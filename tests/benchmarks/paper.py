"""Repeat the experiments of Jonchery, Dibos and Koepfler on scikit-image's pictures.

From the project's root: PYTHONPATH=tests python tests/benchmarks/paper.py [--quick] [--plot FILE]
Prints Markdown tables. Errors are in degrees, and every pair counts, flagged or not.
"""

import argparse
import warnings
from itertools import pairwise

import numpy as np
import scenes
from scipy.spatial.transform import Rotation

import napari_egomotion as ego
from napari_egomotion.geometry.camera import CameraMotion, intrinsics

MODELS = ("quadratic", "camera")
ERRORS = ("translation direction", "rotation axis", "rotation angle")

SHAPE, FOV = (188, 284), 90
#: The paper's Table 1, as θ, α, β, A, B, C.
RANGES = [-np.pi, 0, -0.05, -0.09, -0.09, -0.03], [np.pi, 0.03, 0.05, 0.09, 0.09, 0.03]
KINDS = {"plain": [1] * 6, "translation": [0, 0, 0, 1, 1, 1], "rotation": [1, 1, 1, 0, 0, 0]}
TABLE_2 = {
    "plain": (9.7, 17.3, 0.03),
    "translation": (4.5, np.nan, 0.01),
    "rotation": (np.nan, 18.2, 0.002),
}
NOISE_LEVELS = (0, 5, 10, 20, 30)

ROOM_SHAPE, ROOM_FOV = (256, 256), 45
#: From far to near: a picture, its depth in steps, and its top, bottom, left and right in pixels
#: from the first view's centre. Depths from 32 to 40 give the paper's Table 3.
ROOM = (
    ("immunohistochemistry", 40, None),
    ("astronaut", 36, (-70, 5, 10, 80)),
    ("chelsea", 32, (-15, 60, -65, 0)),
)
#: The roll of each step in degrees, and the published errors for each of `ROOM_ROWS`.
SOFA = {
    0: [
        (0.12, np.nan, 0.0005),
        (0.17, np.nan, 0.0018),
        (0.55, np.nan, 0.019),
        (0.42, np.nan, 0.014),
    ],
    2: [(0.23, 0.001, 0.051), (0.38, 0.491, 0.068), (0.97, 1.08, 0.094), (0.39, 0.269, 0.069)],
}
ROOM_ROWS = {"1 to 2": [0], "10 to 11": [9], "19 to 20": [18], "mean": list(range(19))}


def flat_pairs(kind, count, picture="coffee", seed=0):
    """(f, g, motion) for random motions in front of a picture that faces the camera."""
    rng, K = np.random.default_rng(seed), intrinsics(SHAPE, FOV)
    motions = [CameraMotion(*rng.uniform(*RANGES) * KINDS[kind]) for _ in range(count)]
    matrices = [np.eye(3), *(K @ motion.psi @ np.linalg.inv(K) for motion in motions)]
    f, *others = scenes.as_bytes(scenes.views(scenes.picture(picture, 300), matrices, SHAPE), 0)
    return [(f, g, motion) for g, motion in zip(others, motions, strict=True)]


def gaussian(frame, level, rng):
    """With noise of a standard deviation of `level` grey levels."""
    return rng.normal(frame, level).round().clip(0, 255).astype(np.uint8)


def impulses(frame, level, rng):
    """With `level` percent of the pixels replaced by any grey level."""
    hit = rng.random(frame.shape) < level / 100
    return np.where(hit, rng.integers(0, 256, frame.shape, np.uint8), frame)


def room_view(step, roll, cards=1):
    """Two cards before a wall, after some steps forward, each with a roll in degrees."""
    view = np.zeros(ROOM_SHAPE)
    for name, depth, box in ROOM:
        source = scenes.picture(name)
        matrix = [scenes.moved(ROOM_SHAPE, degrees=-roll * step, zoom=depth / (depth - step))]
        cover = 1
        if box:
            y, x = ((np.arange(n) - n // 2) / cards for n in source.shape)
            card = np.outer((box[0] <= y) & (y < box[1]), (box[2] <= x) & (x < box[3]))
            cover = scenes.views(card.astype(float), matrix, ROOM_SHAPE)[0].clip(0, 1)
        view += cover * (scenes.views(source, matrix, ROOM_SHAPE)[0] - view)
    return scenes.as_bytes(view, 0)


def angle_between(a, b):
    return np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b)


def errors(found, true):
    """As in `ERRORS`. NaN for a direction that the true motion does not have."""
    ours, theirs = (Rotation.from_matrix(m.rotation).as_rotvec() for m in (found, true))
    return np.degrees(
        [
            angle_between(found.translation, true.translation)
            if true.translation.any()
            else np.nan,
            angle_between(ours, theirs) if theirs.any() else np.nan,
            abs(np.linalg.norm(ours) - np.linalg.norm(theirs)),
        ]
    )


def measured(pairs, model, fov):
    """(pairs, 4): the three errors, and 1 where the pair was flagged."""
    rows = []
    for f, g, true in pairs:
        with warnings.catch_warnings(action="ignore", category=ego.MotionWarning):
            pair = ego.estimate_pair(f, g, model=model, fov=fov)
        rows.append([*errors(pair.camera, true), not pair.usable])
    return np.array(rows)


def summary(rows):
    return [*rows[:, :3].mean(axis=0), int(rows[:, 3].sum())]


def print_table(title, labels, rows):
    def text(value):
        if isinstance(value, float):
            digits = np.format_float_positional(value, 3 if value > 1 else 2, fractional=False)
            return "–" if np.isnan(value) else digits.rstrip(".")
        return str(value)

    header = [*labels, "method", *ERRORS, "flagged"]
    print(f"\n## {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(text, row)), "|", flush=True)


def table_2(count, picture, seed):
    for kind, published in TABLE_2.items():
        pairs = flat_pairs(kind, count, picture, seed)
        yield kind, "published", *published, "–"
        for model in MODELS:
            yield kind, model, *summary(measured(pairs, model, FOV))


def noise_curves(count, levels, picture, seed):
    clean, rng = flat_pairs("plain", count, picture, seed), np.random.default_rng(seed)
    for spoil in (gaussian, impulses):
        for level in levels:
            pairs = [(spoil(f, level, rng), spoil(g, level, rng), true) for f, g, true in clean]
            for model in MODELS:
                yield spoil.__name__, level, model, *summary(measured(pairs, model, FOV))


def approach(roll, rows, cards=1):
    steps = sorted({step for row in rows for step in ROOM_ROWS[row]})
    views = [room_view(step, roll, cards) for step in range(steps[-1] + 2)]
    # Only the translation's direction is compared.
    true = CameraMotion(beta=np.radians(roll), C=-1)
    pairs = [(f, g, true) for f, g in pairwise(views)]
    found = {model: measured(pairs, model, ROOM_FOV) for model in MODELS}
    for row, published in zip(rows, SOFA[roll], strict=False):
        yield row, "published", *published, "–"
        for model in MODELS:
            yield row, model, *summary(found[model][ROOM_ROWS[row]])


def plot(curves, path):
    from matplotlib.figure import Figure

    figure = Figure((9, 5), layout="constrained")
    labels = {"gaussian": "Gaussian noise, grey levels", "impulses": "impulses, % of the pixels"}
    for row, (noise, label) in zip(figure.subplots(2, 3), labels.items(), strict=True):
        for k, axes in enumerate(row):
            for model in MODELS:
                points = [(r[1], r[3 + k]) for r in curves if (r[0], r[2]) == (noise, model)]
                axes.plot(*zip(*points, strict=True), "o-", label=model)
            axes.set(xlabel=label, ylabel=f"{ERRORS[k]} error, °", ylim=(0, None))
    figure.axes[0].legend()
    figure.savefig(path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few pairs of each experiment")
    parser.add_argument("--picture", default="coffee", help="a name in skimage.data")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cards", type=float, default=1, help="their size, in the approach")
    parser.add_argument("--plot", metavar="FILE", help="draw the noise curves into this file")
    options = parser.parse_args(arguments)
    count, levels = (2, (20,)) if options.quick else (200, NOISE_LEVELS)
    rows = list(ROOM_ROWS)[: 1 if options.quick else None]

    print_table("Table 2", ["motion"], table_2(count, options.picture, options.seed))
    for roll, title in zip(SOFA, ("Approach", "Approach with a roll"), strict=True):
        print_table(title, ["frames"], approach(roll, rows, options.cards))
    curves = list(noise_curves(count, levels, options.picture, options.seed))
    print_table("Noise", ["noise", "level"], curves)
    if options.plot:
        plot(curves, options.plot)


if __name__ == "__main__":
    main()
