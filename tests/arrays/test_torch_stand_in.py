"""The stand-in for a GPU against torch itself, whose fake tensors follow CUDA's rules."""

import numpy as np
import ot
import pytest
from support import METHODS, clouds

import pot_accel

torch = pytest.importorskip("torch")
from counting_device import DEVICE, CountingDevice, Resident  # noqa: E402
from torch._subclasses import FakeTensorMode  # noqa: E402
from torch.utils import _pytree as pytree  # noqa: E402

X, Y, a, b = clouds(12, 10)
M = ot.dist(X, Y)


def described(values, device):
    def describe(x):
        return x.shape, x.dtype, x.device.type == device

    return pytree.tree_map_only(torch.Tensor, describe, pytree.tree_leaves(values))


class Recording(CountingDevice):
    """Keeps one call of each operation for each kind of its arguments."""

    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(operation, types, args, kwargs)
        leaves = pytree.tree_leaves((args, kwargs))
        kinds = [(type(x), getattr(x, "dtype", None), getattr(x, "ndim", None)) for x in leaves]
        if any(isinstance(x, Resident) for x in pytree.tree_leaves(result)):
            self.calls[(operation, *kinds)] = args, kwargs or {}, result
        return result


def on_cuda(x):
    if isinstance(x, torch.Tensor):
        device = "cuda" if isinstance(x, Resident) else "cpu"
        return torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=device)
    return torch.device("cuda") if x is not None and x == DEVICE else x


def test_torch_accepts_every_operation_that_we_launch():
    with Recording() as gpu:
        for method in METHODS:
            P = ot.sinkhorn(*map(gpu.put, (a, b, M)), 0.3, method)
            assert abs(P.cpu().numpy() - ot.sinkhorn(a, b, M, 0.3)).sum() < 1e-5
        cost, points = gpu.put(M).requires_grad_(), gpu.put(X).requires_grad_()
        result = pot_accel.solve(cost, a, b, 1e-2, "newton", preconditioner="laplacian")
        result.value_linear.backward()
        cloud = pot_accel.PointCloud(points, gpu.put(Y))
        pot_accel.solve(cloud, reg=0.3, unbalanced=1).value.backward()
    assert {"mv", "topk", "exp_"} <= {key[0].overloadpacket.__name__ for key in gpu.calls}
    with FakeTensorMode(), torch.no_grad():
        for (operation, *_), (args, kwargs, result) in gpu.calls.items():
            args, kwargs = pytree.tree_map(on_cuda, (args, kwargs))
            found = operation(*args, **kwargs)
            assert described(result, "meta") == described(found, "cuda"), operation


@pytest.mark.parametrize(
    "misuse",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.where(x > 0, x, torch.ones(3)),
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: np.asarray(x),
    ],
)
def test_the_stand_in_refuses_what_torch_does(misuse):
    with CountingDevice() as gpu, pytest.raises((RuntimeError, TypeError)):
        misuse(gpu.put(np.ones(3)))
    with FakeTensorMode():
        x = torch.ones(3, device="cuda")
        with pytest.raises((RuntimeError, TypeError)):
            misuse(x)


def test_a_plain_tensor_of_torch_gets_as_far_as_its_missing_values():
    cost = torch.ones(3, 3, device="meta")
    with pytest.raises(NotImplementedError, match="meta tensor; no data"):
        ot.sinkhorn([], [], cost, 0.1, "auto")
