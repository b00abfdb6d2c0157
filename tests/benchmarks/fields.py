"""`nonrigid=True` beside optical flow and suite2p: `python tests/benchmarks/fields.py`.

Each peer starts from our rigid result, aligns each frame with the mean of all, and is given the
best of a few tunings. suite2p runs if it is installed.
"""

from functools import partial
from importlib.util import find_spec

import cv2
import numpy as np
from deforming import breaths, drifts, filmed, unrest, wobbles
from material import seconds
from scenes import picture
from scipy import ndimage
from skimage.registration import optical_flow_ilk

import napari_egomotion as ego

COUNT, SHAPE = 60, (256, 256)
GRID = np.indices(SHAPE)


def dis(blur, frames, template):
    flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    flow.setFinestScale(0)
    pictures = ndimage.gaussian_filter([template, *frames], (0, blur, blur))
    first, *others = (pictures * (255 / pictures.max())).astype(np.uint8)
    return [flow.calc(first, frame, None).transpose(2, 0, 1)[::-1] for frame in others]


def ilk(radius, frames, template):
    return [optical_flow_ilk(template, frame, radius=radius, num_warp=4) for frame in frames]


def suite2p(side, frames, template):
    from suite2p import default_ops
    from suite2p.registration import nonrigid, register

    options = default_ops() | {"block_size": [side, side], "Ly": SHAPE[0], "Lx": SHAPE[1]}
    masks = register.compute_reference_masks(template.astype(np.int16), options)
    found = register.register_frames(masks, frames.astype(np.int16), ops=options)
    down, across, counts = masks[-1][:3]
    fields = nonrigid.upsample_block_shifts(*SHAPE[::-1], counts, across, down, *found[4:6])
    return np.stack(fields, axis=1) + np.transpose(found[1:3])[..., None, None]


TUNINGS = {dis: (0, 1, 2), ilk: (7, 12, 20)} | ({suite2p: (32, 64)} if find_spec("suite2p") else {})


def unrest_of_flows(flows, rigid, moves):
    """As `unrest`, for a flow from the template to each frame of the stabilized stack."""
    points, applied = [], ego.correction(rigid)
    for t, (flow, move) in enumerate(zip(flows, moves, strict=True)):
        source = applied.to_source((GRID + flow)[:, 14:-14:6, 14:-14:6].reshape(2, -1).T, t).T
        points.append(source + [ndimage.map_coordinates(m, source, order=1) for m in move])
    return np.linalg.norm(points - np.median(points, axis=0), axis=1).mean()


def compare(name, moves, photons, rng):
    def row(method, spent, error):
        print(f"| {name} | {method} | {error:.3f} | {1000 * spent / COUNT:.1f} |", flush=True)

    moves = moves + drifts(COUNT, rng)
    frames = filmed(moves, rng, photons, picture("immunohistochemistry"))
    for nonrigid in (True, False):
        spent, motion = seconds(partial(ego.estimate, frames, nonrigid=nonrigid), 3)
        row(f"nonrigid={nonrigid}", spent, unrest(motion, moves).mean())
    steady = np.asarray(ego.stabilize(frames, motion, border="fill"), np.float32)
    for peer, tunings in TUNINGS.items():
        peer(tunings[0], steady[:2], steady[0])  # suite2p compiles on its first call.
        runs = [seconds(partial(peer, x, steady, steady.mean(axis=0)), 1) for x in tunings]
        error, spent = min((unrest_of_flows(flows, motion, moves), s) for s, flows in runs)
        row(peer.__name__, spent, error)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print("| film | method | mean error, px | ms a frame |\n|---|---|---|---|")
    compare("breathing", breaths(COUNT, SHAPE, rng), 200, rng)
    compare("trembling scan", wobbles(COUNT, SHAPE, rng), 200, rng)
    compare("both, dim", breaths(COUNT, SHAPE, rng) + wobbles(COUNT, SHAPE, rng), 20, rng)
    compare("rigid", np.zeros((COUNT, 2, *SHAPE)), 200, rng)
