"""Volumes that turn, beside itk-elastix: `python tests/benchmarks/rigid_volumes.py`.

Each of six pairs turns by about 5° and shifts by about 4 voxels. elastix runs its default rigid
parameters, and again with correlation as its metric, which suits one modality.
"""

import time

import numpy as np
from tissue import inner_points, view

import napari_egomotion as ego

SHAPE = 64, 128, 128
POINTS = inner_points(SHAPE)


def ours(fixed, moving):
    return ego.align(fixed, moving, model="rigid3d").to_moving


def elastix(fixed, moving, metric=None):
    import itk

    options = itk.ParameterObject.New()
    options.AddParameterMap(options.GetDefaultParameterMap("rigid"))
    options.SetParameter("WriteResultImage", "false")
    if metric:
        options.SetParameter("Metric", metric)
    images = [itk.image_from_array(np.float32(x)) for x in (fixed, moving)]
    _, found = itk.elastix_registration_method(*images, parameter_object=options)
    turn = itk.Euler3DTransform[itk.D].New()
    turn.SetCenter([float(x) for x in found.GetParameter(0, "CenterOfRotationPoint")])
    values = [float(x) for x in found.GetParameter(0, "TransformParameters")]
    turn.SetRotation(*values[:3])
    turn.SetTranslation(values[3:])
    return lambda points: np.array([turn.TransformPoint(x[::-1].tolist()) for x in points])[:, ::-1]


def elastix_by_correlation(fixed, moving):
    return elastix(fixed, moving, "AdvancedNormalizedCorrelation")


if __name__ == "__main__":
    rng, fixed = np.random.default_rng(0), view(SHAPE, side=160)[0]
    pairs = [view(SHAPE, rng.normal(0, 3, 3), rng.normal(0, 2.3, 3), side=160) for _ in range(6)]
    print("| method | CPU s | mean error, voxels | worst |\n|---|---|---|---|")
    for tool in (ours, elastix, elastix_by_correlation):
        tool(fixed, fixed)
        rows = []
        for moving, true in pairs:
            start, found = time.process_time(), tool(fixed, moving)
            rows.append(
                (
                    time.process_time() - start,
                    np.linalg.norm(found(POINTS) - true(POINTS), axis=1).mean(),
                )
            )
        seconds, errors = np.transpose(rows)
        print(
            f"| {tool.__name__} | {np.median(seconds):.2f} | {errors.mean():.3f} | "
            f"{errors.max():.3f} |"
        )
