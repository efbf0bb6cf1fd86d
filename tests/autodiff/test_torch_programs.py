"""What training code does with a loss, within `use` and by name, against unrolled Sinkhorn."""

import gc
import weakref
from functools import partial

import ot
import pytest
from support import problem

import pot_accel

torch = pytest.importorskip("torch")

a, b, M = map(torch.tensor, problem(4, 3))
close = partial(torch.testing.assert_close, atol=1e-7, rtol=1e-6)


def unrolled(M, a=a):
    return ot.bregman.sinkhorn_log.__wrapped__(a, b, M, 0.3, 100, 0, warn=False)


@pytest.fixture(params=["sinkhorn", "newton"])
def ours(request):
    pot_accel.enable()
    yield lambda M, a=a: ot.sinkhorn(a, b, M, 0.3, request.param, stopThr=1e-13)
    pot_accel.disable()


def loss_of(plan_of):
    return lambda M: (plan_of(M, torch.softmax(M[:, 0], 0)) ** 2 * M).sum()


def gradient(loss, x=M):
    x = x.clone().requires_grad_()
    loss(x).backward()
    return x.grad


def penalty(loss):
    def penalised(x):
        (slope,) = torch.autograd.grad(loss(x), x, create_graph=True)
        return (slope**2).sum()

    return gradient(penalised)


def dual_numbers(loss):
    with torch.autograd.forward_ad.dual_level():
        return torch.autograd.forward_ad.unpack_dual(
            loss(torch.autograd.forward_ad.make_dual(M, M**2))
        ).tangent


def checkpointed(loss, reentrant):
    from torch.utils.checkpoint import checkpoint

    return gradient(lambda x: checkpoint(loss, x, use_reentrant=reentrant))


func, functional = torch.func, torch.autograd.functional
PROGRAMS = {
    "grad": lambda f: func.grad(f)(M),
    "jacfwd": lambda f: func.jacfwd(f)(M),
    "hessian": lambda f: func.hessian(f)(M),
    "jacrev of jacrev": lambda f: func.jacrev(func.jacrev(f))(M),
    "jacfwd of jacfwd": lambda f: func.jacfwd(func.jacfwd(f))(M),
    "jacrev of jacfwd": lambda f: func.jacrev(func.jacfwd(f))(M),
    "third derivative": lambda f: func.grad(func.grad(func.grad(lambda t: f(t * M))))(M[0, 0]),
    "gradient penalty": penalty,
    "dual numbers": dual_numbers,
    "vectorised Jacobian": lambda f: functional.jacobian(f, M, vectorize=True),
    "the same forward": lambda f: functional.jacobian(
        f, M, vectorize=True, strategy="forward-mode"
    ),
    "vectorised Hessian": lambda f: functional.hessian(f, M, vectorize=True),
    "through a vectorised Jacobian": lambda f: gradient(
        lambda x: (functional.jacobian(f, x, create_graph=True, vectorize=True) ** 2).sum()
    ),
    "checkpoint": partial(checkpointed, reentrant=False),
    "reentrant checkpoint": partial(checkpointed, reentrant=True),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_derivatives(ours, name):
    close(PROGRAMS[name](loss_of(ours)), PROGRAMS[name](loss_of(unrolled)))


def test_vmap(ours):
    costs, loss = torch.stack([M, M**2, 2 * M]), loss_of(ours)
    expected = torch.stack([gradient(loss_of(unrolled), cost) for cost in costs])
    close(torch.vmap(ours, in_dims=2)(costs.movedim(0, 2)), torch.stack([*map(unrolled, costs)]))
    close(torch.vmap(func.grad(loss))(costs), expected)
    close(gradient(lambda x: torch.vmap(loss)(x).sum(), costs), expected)


@pytest.mark.filterwarnings("ignore:The .grad attribute")
@pytest.mark.parametrize("backward_inside", [False, True])
def test_compile(ours, backward_inside):
    torch.compiler.reset()
    loss, compile_ = loss_of(ours), partial(torch.compile, backend="aot_eager")
    found = compile_(gradient)(loss) if backward_inside else gradient(compile_(loss))
    close(found, gradient(loss_of(unrolled)))
    close(compile_(lambda x: pot_accel.solve(x, a, b, 0.3).plan)(M), unrolled(M))


@pytest.mark.parametrize("field", ["plan", "value", "value_linear", "potential_a", "potential_b"])
def test_any_output_may_be_changed_in_place(field):
    def loss(x, in_place):
        result = pot_accel.solve(x, a, b, 0.3)
        output = getattr(result, field)
        output = output.mul_(0.5) if in_place else output * 0.5
        other = result.value_linear if field == "plan" else result.plan[0, 0]
        return output.flatten()[0] + other

    close(gradient(partial(loss, in_place=True)), gradient(partial(loss, in_place=False)))


@pytest.mark.parametrize("kind", ["tensor", "array", "cloud"])
def test_a_kept_loss_keeps_nothing_large(kind, request):
    gc.freeze()  # Only what is made from here on has to be searched.
    request.addfinalizer(gc.unfreeze)

    def large_objects():
        gc.collect()
        arrays = (x for y in gc.get_objects() for x in (y, *gc.get_referents(y)))
        return {
            id(x)
            for x in arrays
            if type(x) in (torch.Tensor, ot.backend.np.ndarray) and tuple(x.shape) == (37, 41)
        }

    X, Y = torch.rand(37, 2, requires_grad=True), torch.rand(41, 2)
    before, cost = large_objects(), ot.dist(X, Y)
    given = {"tensor": cost, "array": cost.detach().numpy(), "cloud": pot_accel.PointCloud(X, Y)}[
        kind
    ]
    start = pot_accel.solve(given, reg=0.2)
    loss = pot_accel.solve(given, torch.softmax(X[:, 0], 0), reg=0.1, init=start).value_linear
    loss.backward()
    alive = weakref.ref(cost)
    del cost, given, start
    assert large_objects() <= before
    assert alive() is None
    assert loss.grad_fn is not None


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("unbalanced", [None, 1.0])
def test_a_warm_start_does_not_link_the_graphs_of_two_steps(lazy, unbalanced):
    X, result, slopes = M.clone().requires_grad_(), None, []
    for _ in range(2):
        cost = pot_accel.PointCloud(X, 2 * M) if lazy else ot.dist(X, 2 * M)
        result = pot_accel.solve(cost, reg=0.3, init=result, unbalanced=unbalanced)
        slopes += torch.autograd.grad(result.value, X)
    close(*slopes)
