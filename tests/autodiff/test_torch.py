import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist
from support import clouds, problem, reference, unit

import pot_accel
from pot_accel.linalg import implicit

torch = pytest.importorskip("torch")

a, b, M = problem(6, 5)


def leaves(*arrays):
    return [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in arrays]


def outputs(result):
    return result.plan, result.value, result.value_linear, *result.potentials


@pytest.mark.parametrize("compiled", [True, False])
def test_every_output_against_finite_differences(compiled):
    def function(M, a, b, reg):
        return outputs(pot_accel.solve(M, a, b, reg, "newton", tol=1e-14, compiled=compiled))

    point, tolerances = leaves(M, 3 * a, 3 * b, 0.1), {"atol": 1e-7, "rtol": 1e-5}
    modes = {"check_forward_ad": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(function, point, **tolerances, **modes)
    modes = {"check_fwd_over_rev": True, "check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradgradcheck(function, point, atol=1e-6, rtol=1e-4, **modes)


def test_against_unrolled_sinkhorn(method):
    def gradients(name):
        u, v, cost = tensors = leaves(a, b, M)
        plan = ot.sinkhorn(u / u.sum(), v / v.sum(), cost, 0.05, name, stopThr=1e-13)
        loss = ot.sinkhorn2(u / u.sum(), v / v.sum(), cost, 0.05, name, stopThr=1e-13)
        return torch.autograd.grad(loss + (plan**2).sum(), tensors)

    torch.testing.assert_close(gradients(method), gradients("sinkhorn_log"), atol=1e-8, rtol=1e-7)


def test_a_directional_derivative_at_small_reg():
    u, v, cost = problem(300, 280)
    direction = np.random.default_rng(0).normal(size=cost.shape)
    (tensor,) = leaves(cost)
    ot.sinkhorn2(torch.tensor(u), torch.tensor(v), tensor, 3e-4, "auto").backward()
    up, down = (
        ot.sinkhorn2(u, v, cost + h * direction, 3e-4, "auto", stopThr=1e-14) for h in (1e-7, -1e-7)
    )
    assert (tensor.grad.numpy() * direction).sum() == pytest.approx((up - down) / 2e-7, rel=1e-5)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("field", ["value", "value_linear"])
def test_gradients_at_zero_weights_and_infinite_costs(field, compiled):
    u, v, cost = unit(a * [0, 1, 1, 1, 0, 1]), unit(b * [1, 1, 0, 1, 1]), M.copy()
    cost[1, 1] = cost[4] = np.inf
    tensors = leaves(cost, u, v)
    value = getattr(pot_accel.solve(*tensors, 0.1, tol=1e-14, compiled=compiled), field)
    gradients = torch.autograd.grad(value, tensors)
    assert all(gradient.isfinite().all() for gradient in gradients)
    du, dv = np.eye(6)[0] - np.eye(6)[1], np.eye(5)[2] - np.eye(5)[0]
    moved = getattr(pot_accel.solve(cost, u + 1e-7 * du, v + 1e-7 * dv, 0.1, tol=1e-14), field)
    slope = gradients[1].numpy() @ du + gradients[2].numpy() @ dv
    assert slope == pytest.approx((moved - value.item()) / 1e-7, rel=1e-4)

    def function(u, v):
        return getattr(pot_accel.solve(cost, u, v, 0.1, tol=1e-14, compiled=compiled), field)

    _, tangent = torch.func.jvp(function, (*tensors[1:],), (torch.tensor(du), torch.tensor(dv)))
    assert tangent.item() == pytest.approx(slope)


def test_one_hot_weights(method):
    tensors = leaves(np.eye(6)[2], b, M)
    gradients = torch.autograd.grad(ot.sinkhorn2(*tensors, 0.05, method), tensors)
    assert all(gradient.isfinite().all() for gradient in gradients)
    torch.testing.assert_close(gradients[2], torch.tensor(np.outer(np.eye(6)[2], b)))


def test_exact_transport_has_the_gradient_of_emd2():
    ours, pots = leaves(M), leaves(M)
    result = pot_accel.solve(*ours, a, b, 0, rtol=1e-10)
    result.value.backward()
    ot.emd2(torch.tensor(a), torch.tensor(b), *pots).backward()
    torch.testing.assert_close(ours[0].grad, pots[0].grad, atol=1e-6, rtol=0)
    assert not result.plan.requires_grad


def test_what_is_saved_does_not_grow_with_the_iterations():
    def saved(reg):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            result = pot_accel.solve(*leaves(M, a, b), reg, "sor", compiled=False)
        return result.n_iter, sum(sizes)

    (few, small), (many, large) = saved(1), saved(0.002)
    assert many > 10 * few
    assert small == large < 3 * M.size


def test_a_cloud_refuses_what_it_cannot_differentiate():
    (X,) = leaves(M)

    def loss(X):
        return pot_accel.solve(pot_accel.PointCloud(X, M**2), reg=0.5).value

    (gradient,) = torch.autograd.grad(loss(X), X, create_graph=True)
    torch.testing.assert_close(torch.func.grad(loss)(X), gradient)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        gradient.sum().backward()
    with pytest.raises(ValueError, match="dense matrix"):
        torch.func.jvp(loss, (X,), (X,))


def test_an_unconverged_backward_pass_warns(monkeypatch):
    monkeypatch.setattr(implicit, "_MAX_ITER", 1)
    loss = pot_accel.solve(*leaves(M, a, b), 0.05, compiled=False).value_linear
    with pytest.warns(UserWarning, match="backward pass"):
        loss.backward()


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_half_precision_and_autocast(method, dtype, compiled):
    u, v, cost = tensors = [torch.tensor(x, dtype=dtype, requires_grad=True) for x in (a, b, M)]
    with torch.autocast("cpu", dtype=torch.bfloat16):
        P = ot.sinkhorn(u, v, cost, 0.05, method, compiled=compiled)
        assert torch.is_grad_enabled()
        assert torch.is_autocast_enabled("cpu")
    assert P.dtype == torch.float32
    assert (
        abs(P.detach().numpy() - reference(a, b, M, 0.05)).sum()
        < 10 * torch.finfo(dtype).eps + 1e-5
    )
    for gradient, x in zip(torch.autograd.grad((P**2).sum(), tensors), tensors, strict=True):
        assert gradient.dtype == x.dtype
        assert gradient.isfinite().all()


def test_integer_and_mixed_tensors():
    whole = (10 * M).astype(int)
    P = ot.sinkhorn(torch.tensor(a), b, torch.tensor(whole), 1, "auto")
    torch.testing.assert_close(P, torch.tensor(reference(a, b, whole, 1)))


def test_host_tensors_are_not_copied():
    cost = torch.tensor(M)
    assert np.shares_memory(pot_accel.arrays.kind.to_host("M", cost), cost.numpy())


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine", "function"])
@pytest.mark.parametrize("field", ["value", "value_linear"])
def test_gradients_in_the_points(metric, field):
    X, Y, u, v = clouds(7, 5)
    given = (lambda x, y: ((x[:, None] - y) ** 4).sum(2)) if metric == "function" else metric

    def function(X, Y, u):
        return getattr(
            pot_accel.solve(pot_accel.PointCloud(X, Y, given), u, v, 0.1, tol=1e-14), field
        )

    assert torch.autograd.gradcheck(function, leaves(X, Y, u), atol=1e-7, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
def test_a_lazy_result_holds_tensors():
    X, Y, u, v = clouds(7, 5)
    result = pot_accel.solve(pot_accel.PointCloud(torch.tensor(X), torch.tensor(Y)), u, v, 0.1)
    expected = torch.tensor(reference(u, v, cdist(X, Y, "sqeuclidean"), 0.1))
    for plan in (
        result.plan,
        result.lazy_plan[:],
        result.sparse_plan.to_dense(),
        result.apply(torch.eye(5)),
    ):
        torch.testing.assert_close(plan, expected)


@pytest.mark.parametrize("reg_type", ["KL", "entropy"])
@pytest.mark.parametrize("grad", ["autodiff", "last_step", "envelope", "detach"])
def test_the_grad_argument_of_ot_solve(grad, reg_type):
    def solve(**options):
        tensors = cost, u = leaves(M, a)
        result = ot.solve(
            cost, u / u.sum(), torch.tensor(b), reg=0.1, reg_type=reg_type, tol=1e-13, **options
        )
        return result, tensors

    (ours, tensors), (pots, others) = solve(method="auto", grad=grad), solve()
    assert ours.plan.requires_grad == (grad in ("autodiff", "last_step"))
    assert ours.value.requires_grad == (grad != "detach")
    if grad != "detach":
        torch.testing.assert_close(
            torch.autograd.grad(ours.value, tensors), torch.autograd.grad(pots.value, others)
        )


@pytest.mark.skipif(not hasattr(ot, "solve_batch"), reason="this POT has no solve_batch")
def test_the_gradient_of_a_batch():
    def gradients():
        (cost,) = leaves(np.stack([M**power for power in np.linspace(1, 2, 8)]))
        result = ot.solve_batch(cost, 0.1, tol=1e-12)
        return torch.autograd.grad(result.value.sum() + 2 * result.value_linear[0], cost)

    with pot_accel.use("newton"):
        ours = gradients()
    torch.testing.assert_close(ours, gradients())


class Costs(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, k):
        return pot_accel.solve(torch.tensor(problem(700, 700, k)[2]), reg=0.05, n_threads=2).value


@pytest.mark.filterwarnings("ignore:.*fork", "ignore:This DataLoader")
def test_inside_a_dataloader_worker():
    expected = [Costs()[k] for k in range(2)]  # The parent's threads exist before the fork.
    loader = torch.utils.data.DataLoader(
        Costs(), None, num_workers=1, timeout=120, multiprocessing_context="fork"
    )
    torch.testing.assert_close(list(loader), expected)
