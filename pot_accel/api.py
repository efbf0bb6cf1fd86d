"""The four functions that every entry point comes down to."""

from collections.abc import Callable
from typing import Any

from . import autodiff
from .arrays.eager import eager
from .engine.settings import Progress
from .pairs import task as pairs
from .problems.formulations import take_formulation
from .result import BarycenterResult, Result
from .tasks.barycenter import BarycenterTask
from .tasks.task import Task


@eager
def solve(
    cost: Any,
    a: Any = None,
    b: Any = None,
    reg: Any = None,
    method: str = "auto",
    *,
    unbalanced: Any = None,
    partial: Any = None,
    tol: float = 1e-9,
    max_iter: int | None = None,
    init: Any = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    r"""Solve optimal transport, with entropic regularisation or without.

    .. math::
        \min_{P \ge 0} \; \langle P, M \rangle + \text{reg} \cdot \mathrm{KL}(P \,|\, a \otimes b)
        \quad \text{subject to} \quad P \mathbf{1} = a, \; P^\top \mathbf{1} = b

    Parameters
    ----------
    cost : array of shape (n, m), SciPy sparse matrix, dask.array, PointCloud or Grid
        The costs :math:`M`. ``inf``, or a missing sparse entry, forbids a pair.
    a, b : array, shapes (n,) and (m,), optional
        Non-negative weights, uniform by default. Their masses must be equal, unless
        ``unbalanced`` or ``partial``.
    reg : float or scalar array, optional
        The regularisation. With 0 or None, ``"auto"`` returns an optimal vertex of unregularised
        transport. Other methods return a feasible plan whose cost is within ``rtol`` of
        ``result.lower_bound``.
    method : str, default "auto"
        One of :func:`methods`, or ``"sinkhorn"`` for the plain iteration without annealing.
    unbalanced : float or pair of floats, optional
        Replace the constraints by the penalties :math:`\rho_a \mathrm{KL}(P \mathbf{1} \,|\, a)`
        and :math:`\rho_b \mathrm{KL}(P^\top \mathbf{1} \,|\, b)`. ``inf`` fixes that marginal.
    partial : float, optional
        Move only this mass, with ``a`` and ``b`` as upper bounds of the marginals. The
        regulariser is then :math:`\langle P, \log P \rangle`, as in POT.
    tol : float, default 1e-9
        The bound on the l2 distance of both marginals from those that the optimality conditions
        call for, relative to the plan's mass. It is raised to what the dtype can hold.
    max_iter : int, optional
        The most iterations, over all stages. By default the method has a generous budget. A
        method that stalls stops sooner.
    init : Result or pair of arrays, optional
        Potentials to start from. They are a hint: a poor one is dropped.
    callback : callable, optional
        Called with a :class:`Progress` after each iteration, and about once a second during a
        long one. If it returns true, the solve stops with its best iterate.
    progress : bool, default False
        Show a progress bar.
    **options
        The options below, those of :class:`Method`, and the method's own.

    Returns
    -------
    Result
        With derivatives attached, if torch or JAX is tracking an argument.

    Other Parameters
    ----------------
    rtol : float, default 1e-6
        For ``reg=0``, the bound on the gap between the cost and its lower bound, relative to both.
    rounding : bool, default False
        Make the marginals exact with :func:`round_plan`. ``converged``, ``value`` and the
        potentials still describe the plan before rounding.
    n_threads : int, optional
        By default, the cores that the process may use, and at most ``OMP_NUM_THREADS``.
    compiled : bool, default True
        False sends a NumPy or torch matrix or cloud down the path that device arrays take.
    max_memory, client : optional
        As in :class:`PointCloud`, whose own they replace. ``max_memory`` also serves a
        :class:`Grid`, and ``client`` a ``dask.array``.
    verbose : bool, default False
        Print the error as it falls.
    warn : bool, default True
        Warn if the solve does not converge.

    Raises
    ------
    ValueError
        If an argument is invalid, or a row or a column shows the problem to be infeasible.
    TypeError
        If an option is unknown.
    MemoryError
        If a dense plan would not fit in memory.

    Examples
    --------
    >>> result = pot_accel.solve([[0.0, 1.0], [1.0, 0.0]], reg=1.0, method="newton")
    >>> result.plan.round(4)
    array([[0.3655, 0.1345],
           [0.1345, 0.3655]])
    >>> result.converged
    True
    """
    options.update(tol=tol, max_iter=max_iter, init=init, callback=callback, progress=progress)
    reg = 0.0 if reg is None else reg
    options.update(unbalanced=unbalanced, partial=partial)
    task = Task(cost, a, b, reg, method, options, formulation=take_formulation(options))
    with task.kind.on_own_device():
        return autodiff.solve(task)


@eager
def barycenter(
    cost: Any,
    A: Any,
    weights: Any = None,
    reg: Any = None,
    method: str = "auto",
    debiased: bool = False,
    **options: Any,
) -> BarycenterResult:
    r"""Find the histogram that is closest to several others in entropic transport.

    .. math::
        \min_p \; \sum_k w_k \min_{P \mathbf{1} = A_k, \, P^\top \mathbf{1} = p}
        \langle P, M \rangle + \text{reg} \cdot \langle P, \log P \rangle

    Parameters
    ----------
    cost : array of shape (n, m), PointCloud or Grid
        The costs from the histograms' points to the barycenter's.
    A : array of shape (n, k), or ``(k, *grid.shape)``
        Non-negative histograms of equal mass: as columns or, for a grid, as a stack.
    weights : array of shape (k,), optional
        Non-negative, and scaled to a sum of one. Equal by default.
    reg : float
        The regularisation, which must be positive.
    method : str, default "auto"
        ``"auto"``, ``"rna"``, ``"newton"``, or another that keeps the rows balanced.
    debiased : bool, default False
        Subtract half the cost of transporting ``p`` to itself, which removes the blur that ``reg``
        brings (Janati, Cuturi and Gramfort). The cost must be symmetric.
    **options
        ``tol``, ``max_iter``, ``init``, ``callback``, ``progress`` and the other options of
        :func:`solve`. ``tol`` bounds the result's ``error``. It is 1e-9 by default, or 1e-5 if
        ``debiased``.

    Returns
    -------
    ~pot_accel.result.BarycenterResult
        With torch, its ``barycenter`` has first derivatives in ``A`` and ``weights``.

    Examples
    --------
    >>> ends = [[1, 0], [0, 0], [0, 1]]
    >>> pot_accel.barycenter(pot_accel.Grid((3,)), ends, reg=0.01).barycenter.round(6)
    array([0., 1., 0.])
    """
    return autodiff.barycenter(BarycenterTask(cost, A, weights, reg, method, debiased, options))


@eager
def gromov(
    Ca: Any,
    Cb: Any,
    M: Any = None,
    a: Any = None,
    b: Any = None,
    *,
    alpha: Any = 0.5,
    reg: Any = 0,
    method: str = "auto",
    unbalanced: Any = None,
    partial: Any = None,
    loss: str = "square",
    **options: Any,
) -> Result:
    r"""Align two spaces by Gromov-Wasserstein, fused if ``M`` is given.

    .. math::
        \min_{P \mathbf{1} = a, \; P^\top \mathbf{1} = b} \; (1 - \alpha) \langle P, M \rangle
        + \alpha \sum_{i, j, k, l} (C^a_{ik} - C^b_{jl})^2 P_{ij} P_{kl}

    The problem is not convex. We follow POT's iterates to a stationary point.

    Parameters
    ----------
    Ca, Cb : arrays of shapes (n, n) and (m, m), or PointCloud
        The finite costs within each space, symmetric or not. A cloud must be ``PointCloud(X, X)``.
    M : array of shape (n, m) or PointCloud, optional
        The costs between the spaces. ``inf`` forbids a pair.
    a, b : array, shapes (n,) and (m,), optional
        Non-negative weights, uniform by default. Their masses must be equal, unless
        ``unbalanced`` or ``partial``.
    alpha : float, default 0.5
        The weight of the quadratic term, in [0, 1]. Without ``M`` it is taken to be 1.
    reg : float, default 0
        With 0, conditional gradient. Otherwise each plan is the entropic one, at this ``reg``, for
        the gradient at the plan before.
    method : str, default "auto"
        One of :func:`methods`, which finds those entropic plans.
    unbalanced : float or pair of floats, optional
        Replace each constraint by a penalty, such as
        :math:`\frac{\rho_a}{2} \mathrm{KL}(P \mathbf{1} \otimes P \mathbf{1} \,|\, a \otimes a)`.
        ``value`` then includes those, and ``tol`` bounds a step in l1.
    partial : float, optional
        Move only this mass, with ``a`` and ``b`` as upper bounds of the marginals.
    loss : {"square", "kl"}, default "square"
        With ``"kl"``, :math:`x \log(x / y) - x + y` takes the place of :math:`(x - y)^2`.
    **options
        The options below. Those of the method, ``n_threads`` and ``warn`` are as in :func:`solve`.

    Returns
    -------
    Result
        Its ``value`` is the loss, without any entropy: the sum of ``value_linear`` and
        ``value_quad``. ``error`` is what ``tol`` bounds, and there are no ``potentials``. With
        torch, matrices and ``reg=0``, ``value`` has first derivatives.

    Other Parameters
    ----------------
    init : Result or array of shape (n, m), optional
        The plan to start from, whose marginals must be ``a`` and ``b``. By default, their product.
    tol : float, default 1e-9
        With ``reg=0``, the bound on the plan's Frank-Wolfe gap, relative both to the loss and to
        ``alpha`` times the variance of the costs within the spaces. Otherwise it stops at a step
        that changes the plan by at most this, in the Frobenius norm and over the mass.
    max_iter : int, optional
        The most steps: by default 10,000 with ``reg=0``, and otherwise 1000.
    callback : callable, optional
        Called with a :class:`Progress` after each step. If it returns true, the solve stops.
    progress : bool, default False
        Show a progress bar.

    Examples
    --------
    >>> X = [[0.0], [1.0], [3.0]]
    >>> Y = [[0.0, 3.0], [0.0, 0.0], [0.0, 2.0]]
    >>> result = pot_accel.gromov(pot_accel.PointCloud(X, X), pot_accel.PointCloud(Y, Y))
    >>> result.plan.argmax(1)
    array([0, 2, 1])
    """
    arrays = Ca, Cb, M, a, b
    options.update(unbalanced=unbalanced, partial=partial, loss=loss)
    return autodiff.gromov(arrays, alpha, reg, method, options)


@eager
def pairwise(
    A: Any,
    B: Any = None,
    cost: Any = "sqeuclidean",
    *,
    reg: Any = 0,
    debiased: bool = False,
    nearest: int | None = None,
    **options: Any,
) -> Any:
    """The transport costs between all pairs of two collections, on all threads.

    Parameters
    ----------
    A, B : sequence, or matrix
        For the name of a metric, sets of points of any sizes: each ``points`` or
        ``(points, weights)``. For costs between bins, histograms as the rows of a dense or sparse
        matrix. For ``"gromov"``, square matrices: each ``C`` or ``(C, weights)``. Without ``B``,
        the pairs are those within ``A``.
    cost : str, array, PointCloud or Grid, default "sqeuclidean"
        A metric of :class:`PointCloud`, the costs between the bins, or ``"gromov"``.
    reg : float, default 0
        The regularisation.
    debiased : bool, default False
        Return Sinkhorn divergences: each pair's regularised ``value``, less half that of either
        set with itself.
    nearest : int, optional
        Return only so many least values of each row.
    **options
        ``unbalanced``, ``partial``, ``method``, ``tol``, ``max_iter``, ``n_threads``, ``progress``,
        ``warn`` and the method's options, as in :func:`solve` and :func:`gromov`. With a Dask
        ``client``, its workers solve the pairs.

    Returns
    -------
    array of shape (len(A), len(B)), or scipy.sparse.csr_matrix
        In float64, each pair's ``value_linear``, its divergence, or its loss of
        Gromov-Wasserstein. It is a tensor for tensors, without gradients. With ``nearest`` it is
        sparse, with each row in rising order, as scikit-learn's ``metric="precomputed"`` takes it.

    Raises
    ------
    ValueError
        If an item is invalid. The message names it.
    MemoryError
        If the result would not fit in memory.

    Examples
    --------
    >>> pot_accel.pairwise([[0.0, 1.0], [2.0], [0.0, 4.0]], cost="euclidean")
    array([[0. , 1.5, 1.5],
           [1.5, 0. , 2. ],
           [1.5, 2. , 0. ]])
    """
    return pairs.pairwise(A, B, cost, reg, debiased, nearest, options)
