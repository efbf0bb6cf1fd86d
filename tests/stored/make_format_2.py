"""Write ``format_2.zip``. Run it with commit f3c8e15 on the path, and never with a later one.

Each entry is a pickle of that release, beside the arrays that it gave for the same object.
"""

import io
import pickle
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

import pot_accel
from pot_accel import Grid, PointCloud, barycenter, gromov, solve

rng = np.random.default_rng(0)
X, Y = rng.random((2, 12, 2))
a, b = (3 * w / w.sum() for w in (1 + rng.random((2, 12))) * (np.arange(12) % 5 > 0))
M = cdist(X, Y)
COSTS = {
    "cloud": PointCloud(X, Y),
    "callable": PointCloud(X, Y, partial(cdist, metric="chebyshev"), max_memory=100),
    "grid": Grid((3, 4), coordinates=[[0, 1, 3], [0, 1, 2, 4]]),
}


def results():
    import jax.numpy
    import torch

    sparse = scipy.sparse.csr_matrix(M * (rng.random(M.shape) < 0.8))
    frameworks = {"jax": jax.numpy.asarray(M), "torch": torch.tensor(M).float()}
    for reg in (0.1, 0):
        for name, cost in ({"dense": M, "sparse": sparse} | COSTS | frameworks).items():
            yield f"{name}-{reg}", solve(cost, a, b, reg)
        for name, cost in {"dense": M, "cloud": COSTS["cloud"]}.items():
            yield f"partial {name}-{reg}", solve(cost, a, 2 * b, reg, partial=2)
        yield f"gromov-{reg}", gromov(cdist(X, X), cdist(Y, Y), M, a, b, reg=reg)
    yield "rounded cloud-0.1", solve(COSTS["cloud"], a, b, 0.1, rounding=True)
    yield "unbalanced dense-0.1", solve(M, a, 2 * b, 0.1, unbalanced=1)
    yield "unbalanced cloud-0.1", solve(COSTS["cloud"], a, 2 * b, 0.1, unbalanced=1)
    yield "gromov cloud-0.1", gromov(PointCloud(X, X), PointCloud(Y, Y), reg=0.1, max_memory=1000)


def saved(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def main():
    assert pot_accel.__version__ == "0.3.0"
    path = Path(__file__).with_name("format_2.zip")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        for name, cost in COSTS.items():
            archive.writestr(f"{name}.cost", pickle.dumps((cost, a, b)))
        for name, result in results():
            archive.writestr(f"{name}-fresh.result", pickle.dumps(result, protocol=2))
            arrays = saved(
                plan=result.plan,
                applied=result.apply(np.arange(12)),
                potentials=np.array(result.potentials or []),
                numbers=[result.value, result.value_linear, result.error, result.n_iter],
                err=result.log.get("err") or result.log["loss"],
                **({"value_quad": result.value_quad} if "gromov" in name else {}),
            )
            archive.writestr(f"{name}.npz", arrays)
            result.label = name.split("-")[0]  # By now it has cached a plan and a kernel too.
            archive.writestr(f"{name}-used.result", pickle.dumps(result))
        result = barycenter(M, np.c_[a, b], reg=0.1)
        archive.writestr("barycenter", pickle.dumps(result))
        archive.writestr(
            "barycenter.npz", saved(barycenter=result.barycenter, potentials=result.potentials)
        )


if __name__ == "__main__":
    main()
