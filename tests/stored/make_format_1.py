"""Write ``format_1.zip``. Run it with commit c3a501a on the path, and never with a later one.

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
from pot_accel import Grid, PointCloud


def problems():
    import jax.numpy

    rng = np.random.default_rng(0)
    X, Y = rng.random((2, 12, 2))
    a, b = (3 * w / w.sum() for w in (1 + rng.random((2, 12))) * (np.arange(12) % 5 > 0))
    M = cdist(X, Y)
    yield "dense", M, a, b
    yield "dense32", M.astype("f4"), None, None
    yield "jax", jax.numpy.asarray(M), None, None
    yield "cloud", PointCloud(X, Y), a, b
    yield "cloud32", PointCloud(X.astype("f4"), Y.astype("f4"), "cosine"), None, None
    yield "streamed", PointCloud(X, Y, "cityblock", max_memory=100), a, b
    yield "callable", PointCloud(X, Y, partial(cdist, metric="chebyshev")), a, b
    yield "grid", Grid((3, 4), coordinates=[[0, 1, 3], [0, 1, 2, 4]]), a, b
    yield "fullgrid", Grid((3, 4), "cityblock"), None, None
    yield "sparse", scipy.sparse.csr_matrix(M * (rng.random(M.shape) < 0.8)), a, b


def main():
    with zipfile.ZipFile(
        Path(__file__).with_name("format_1.zip"), "w", zipfile.ZIP_LZMA
    ) as archive:
        for name, cost, a, b in problems():
            if isinstance(cost, PointCloud | Grid):
                archive.writestr(f"{name}.cost", pickle.dumps((cost, a, b)))
            for reg in (0.1, 0):
                result = pot_accel.solve(cost, a, b, reg, rtol=1e-3)
                archive.writestr(f"{name}-{reg}-fresh.result", pickle.dumps(result, protocol=2))
                arrays = io.BytesIO()
                np.savez(
                    arrays,
                    plan=result.plan,
                    applied=result.apply(np.arange(12)),
                    potentials=np.array(result.potentials),
                    numbers=[result.value, result.value_linear, result.error, result.n_iter],
                    err=result.log["err"],
                )
                archive.writestr(f"{name}-{reg}.npz", arrays.getvalue())
                result.label = name  # By now it has cached a plan and a kernel too.
                archive.writestr(f"{name}-{reg}-used.result", pickle.dumps(result))


if __name__ == "__main__":
    main()
