"""Whether an answer meets the optimality conditions of its problem, in dense arithmetic.

Each function returns the names of the conditions that fail, so a right answer gives an empty list.
"""

import numpy as np
import ot
from scipy.special import kl_div, xlogy

EPS = np.finfo(float).eps
_lse = np.logaddexp.reduce


def _failed(**conditions):
    return [name for name, holds in conditions.items() if not holds]


def _paid(P, M):
    return P[P > 0] * M[P > 0]


def _size(*potentials):
    return sum(abs(x[np.isfinite(x)]).max(initial=0) for x in potentials)


def exact(result, a, b, M, offsets=0.0):
    """A vertex for ``M + offsets``. Feasible duals, tight on its entries, prove it optimal."""
    P, (f, g), whole = result.plan, result.potentials, M + offsets
    slack, paid = whole - f[:, None] - g, _paid(P, whole)
    rounding = 16 * EPS * (_size(f, g) + abs(whole[np.isfinite(whole)]).max())
    # Offsets must not loosen the test, and POT's simplex sets the accuracy for light points.
    pots = a.sum() * ot.emd(a / a.sum(), b / b.sum(), np.minimum(M, 10 * _size(M) * M.size))
    sides = [(abs(P.sum(k) - w), abs(pots.sum(k) - w), w) for k, w in ((1, a), (0, b))]
    are_counts = (a % 1 == 0).all() and (b % 1 == 0).all() and a.sum() == b.sum()
    return _failed(
        marginals=P.min() >= 0 and all(ours.sum() <= 1e-12 * w.sum() for ours, _, w in sides),
        light_points=all((ours <= 1e-6 * w + 10 * theirs.max() * (theirs > 1e-6 * w)).all()
                         for ours, theirs, w in sides),
        forest=np.count_nonzero(P) < np.count_nonzero(a) + np.count_nonzero(b),
        whole_flows=not (are_counts and (P % 1).any()),
        feasible_duals=slack.min() >= -rounding,
        tight_duals=_paid(P, slack).sum() <= 1e-9 * abs(_paid(P, M)).sum() + rounding * P.sum(),
        value=abs(result.value - paid.sum()) <= 1e-12 * abs(paid).sum(),
    )  # fmt: skip


def unbalanced_value(P, a, b, M, reg, rho, c=None):
    """The objective at a plan, and the size of its terms."""
    terms = [_paid(P, M).sum(), reg * kl_div(P, np.outer(a, b) if c is None else c).sum()]
    for penalty, sums, weights in zip(
        np.broadcast_to(rho, 2), (P.sum(1), P.sum(0)), (a, b), strict=True
    ):
        if 0 < penalty < np.inf:
            change = (sums - weights) / np.where(weights > 0, weights, 1)
            series = weights * change**2 * (1 / 2 - change / 6)
            terms.append(
                penalty * np.where(abs(change) < 1e-4, series, kl_div(sums, weights)).sum()
            )
    return sum(terms), sum(map(abs, terms))


def _distance_from_target(sums, weights, potential, kappa):
    """How far Sinkhorn's step would move the sums, where ``kappa`` is ``reg / (rho + reg)``.

    Unlike the target itself, that step does not magnify rounding by ``reg / rho``.
    """
    known = np.isfinite(potential)
    logs, log_sums = np.log(weights[known]), np.log(np.maximum(sums[known], 1e-320))
    step = (1 - kappa) * (logs - log_sums) - kappa * (potential[known] - logs)
    return np.exp(log_sums + step) - sums[known]


def entropic(result, a, b, M, reg, rho=np.inf, tol=1e-9):
    """The plan has the Gibbs form, and its sums are ``weights * exp(-phi * reg / rho)``."""
    P, (f, g), rho = result.plan, result.potentials, np.broadcast_to(rho, 2)
    mass, paid, kappa = P.sum() + 1e-290, _paid(P, M), reg / (rho + reg)
    rounding = 8 * EPS * _size(f, g)
    sums = P.sum(1), P.sum(0)
    gaps = map(_distance_from_target, sums, (a, b), (f, g), kappa)
    value, size = unbalanced_value(P, a, b, M, reg, rho)
    if rho.min() == np.inf:  # The balanced value has no mass terms.
        value -= reg * (a.sum() * b.sum() - mass)
    # The objective at the plan is off by the marginals' error, times the potentials and penalties.
    slack = 100 * tol * mass * (rho[rho < np.inf].sum() * tol + reg * _size(f, g))
    for penalty, found, weights in zip(rho, sums, (a, b), strict=True):
        if 1 / tol < penalty < np.inf:  # Under such a penalty even a weight below `tol` counts.
            slack += penalty * kl_div(found, weights)[weights < tol * mass].sum()
    unseen = EPS * reg * mass + 1e-290  # A cloud leaves out entries that are lost in rounding.
    return _failed(
        gibbs_form=abs(P - np.exp(f[:, None] + g - M / reg)).sum() <= (1e-8 + rounding) * mass,
        marginals=np.linalg.norm(np.concatenate([*gaps]) / mass) <= 2 * tol + rounding * max(kappa),
        value=abs(result.value - value) <= 1e-6 * size + slack,
        value_linear=abs(result.value_linear - paid.sum()) <= 1e-8 * abs(paid).sum() + unseen,
    )


def barycenter(result, A, weights, M, reg, debiased=False, tol=1e-9):
    """The plans' marginals agree, and no point of the barycenter should gain or lose mass."""
    used, mass = weights > 0, A[:, 0].sum()
    p, w = np.ravel(result.barycenter) / mass, weights[used] / weights.sum()
    f, g = (np.asarray(x).T[used] for x in result.potentials)
    plans, h = np.exp(f[:, :, None] + g[:, None] - M / reg) / mass, w @ g
    gaps = plans.sum(2) - A.T[used] / mass, plans.sum(1) - p
    allowed = 1.1 * tol + 8 * EPS * _size(f, g)
    failed = _failed(marginals=np.hypot(*map(np.linalg.norm, gaps)) <= allowed)
    if not debiased:
        return failed + _failed(potentials_cancel=np.ptp(h) <= 1e-9 * (1 + _size(g)))
    # With d = exp(h) at d'Kd = 1 and p = d q, the conditions are K d >= q and d (K d - q) = 0.
    h = h - _lse(h + _lse(h - M / reg, 1)) / 2
    log_Kd, log_q = _lse(h - M / reg, 1), w @ _lse(f[:, :, None] - M / reg, 1)
    log_q -= _lse(h + log_q)
    q, Kd = np.exp(np.minimum(log_q, 100)), np.exp(log_Kd)
    return failed + _failed(
        symmetric_plan=np.linalg.norm(np.exp(h + log_Kd) - p) <= allowed,
        no_missing_mass=(q * (q - Kd) * np.exp(M.diagonal() / reg)).max()
        <= allowed * len(p) ** 0.5,
    )


def partial(result, a, b, M, reg, mass, tol=1e-9):
    """The plan has its mass within the bounds, and a line that is not full has the top potential.

    With ``reg`` it has the Gibbs form. Without, it is a vertex on which feasible duals are tight.
    """
    P, (f, g) = result.plan, result.potentials
    paid, finite = _paid(P, M), abs(M[np.isfinite(M)]).max()
    rounding = 16 * EPS * (_size(f, g) + (0 if reg else finite))
    allowed = mass * (2 * tol + rounding if reg else 1e-12)
    sides = [(P.sum(1), a, f.max() - f), (P.sum(0), b, g.max() - g)]
    failed = _failed(
        mass=abs(P.sum() - mass) <= allowed and P.min() >= 0,
        bounds=all(np.linalg.norm(np.maximum(sums - w, 0)) <= allowed for sums, w, _ in sides),
        value_linear=abs(result.value_linear - paid.sum())
        <= 1e-8 * abs(paid).sum() + EPS * mass * finite,
    )
    if reg:
        gaps = [np.minimum(x * np.expm1(np.minimum(d, 600)), abs(w - x)) for x, w, d in sides]
        value, entropy = paid.sum(), reg * xlogy(P, P).sum()
        return failed + _failed(
            gibbs_form=abs(P - np.exp(f[:, None] + g - M / reg)).sum() <= (1e-8 + rounding) * mass,
            slackness=np.linalg.norm(np.concatenate(gaps)) <= allowed,
            value=abs(result.value - value - entropy)
            <= 1e-8 * (abs(paid).sum() + abs(entropy) + reg * mass) + reg * mass * rounding,
        )
    slack = M - f[:, None] - g
    gap = _paid(P, slack).sum() + sum(abs(w - x) @ (d * (d > rounding)) for x, w, d in sides)
    are_counts = not any(np.any(x % 1) for x in (a, b, mass))
    return failed + _failed(
        forest=np.count_nonzero(P) < np.count_nonzero(a) + np.count_nonzero(b),
        whole_flows=not (are_counts and (P % 1).any()),
        feasible_duals=slack.min() >= -rounding,
        tight_duals=gap <= 1e-9 * abs(paid).sum() + 100 * rounding * mass,
        value=abs(result.value - paid.sum()) <= 1e-12 * abs(paid).sum(),
    )


def gromov_terms(P, Ca, Cb, M, alpha):
    """The loss of a plan and its gradient, from the definition."""
    squares = (Ca[:, None, :, None] - Cb[None, :, None, :]) ** 2
    forward, backward = np.tensordot(squares, P), np.tensordot(P, squares)
    linear, alpha = (0, 1) if M is None else ((1 - alpha) * M, alpha)
    return np.vdot(linear + alpha * forward, P), linear + alpha * (forward + backward)


def gromov(result, Ca, Cb, M, a, b, alpha, reg):
    """The plan is stationary: it solves the transport problem of its own gradient."""
    P, mass = result.plan, a.sum()
    loss, L = gromov_terms(P, Ca, Cb, M, alpha)
    L = L[a > 0][:, b > 0]
    size, L = abs(L).max(), L - L.mean(0) - L.mean(1, keepdims=True) + L.mean()
    G, a, b = P[a > 0][:, b > 0] / mass, a[a > 0] / mass, b[b > 0] / mass
    error = np.hypot(np.linalg.norm(G.sum(1) - a), np.linalg.norm(G.sum(0) - b))
    if reg:  # Then log(G) + L / reg is a sum of offsets, which a least-squares fit finds.
        (n, m), logs = G.shape, np.log(np.maximum(G, 1e-300)) + L / reg
        system = np.block([[np.diag(G.sum(1)), G], [G.T, np.diag(G.sum(0))]])
        x = np.linalg.lstsq(system, np.r_[(G * logs).sum(1), (G * logs).sum(0)], rcond=1e-15)[0]
        off = (G * abs(logs - x[:n, None] - x[n:])).sum()
        is_stationary = off <= 1e-5 + 1e-8 * (n + m) * size / reg
    else:
        unit = abs(L).max() or 1
        gap = np.vdot(G, L) - unit * ot.emd2(a, b, L / unit)
        is_stationary = gap <= 1e-8 * unit + 1e-9 * size
    return _failed(
        marginals=P.min() >= 0 and error <= (2e-9 if reg else 1e-12),
        stationary=is_stationary,
        value=abs(result.value - loss) <= (1e-7 if reg else 1e-12) * mass * size + 1e-290,
    )


def further_gromov(result, Ca, Cb, M, a, b, reg, loss="square", partial=1.0, unbalanced=None):
    """For symmetric costs, ``alpha=0.5`` and weights of mass one."""
    P, x, y = result.plan, Ca[:, None, :, None], Cb[None, :, None, :]
    product = np.einsum("ijkl,kl->ij", kl_div(x, y) if loss == "kl" else (x - y) ** 2, P)
    value, gradient, mass = np.vdot(product + M, P) / 2, product + M / 2, P.sum()
    if unbalanced:
        for axis, w in (1, a), (0, b):
            logs = np.log((sums := P.sum(axis)) / w)
            value += unbalanced / 2 * kl_div(np.outer(sums, sums), np.outer(w, w)).sum()
            gradient += unbalanced * np.expand_dims(mass * logs + sums @ logs, axis)
    if unbalanced and reg:
        entropy = (kl_div(P, np.outer(a, b)).sum() + mass - 1) * reg
        gap = abs(P - np.outer(a, b) * np.exp(-(gradient + entropy) / (reg * mass))).sum() / 100
    elif unbalanced:
        gap = max(-gradient.min(), np.vdot(gradient, P))
    else:  # Stationary plans are those of linear problems, less the entropy's own gradient.
        gradient += reg * np.log(np.maximum(P, 1e-300))
        bordered = np.pad(gradient - gradient.min(), (0, 1))
        bordered[-1, -1] = 1e3 + bordered.max()
        best = ot.emd(np.append(a, 1 - partial), np.append(b, 1 - partial), bordered)
        gap = np.vdot(gradient, P - best[:-1, :-1])
    excess = np.r_[P.sum(1) - a, P.sum(0) - b, abs(mass - partial)].max()
    return _failed(
        feasible=P.min() >= 0 and (bool(unbalanced) or excess < 1e-8),
        stationary=abs(gap) < 1e-6,
        value=abs(value - result.value) < (1e-7 if reg else 1e-9),
    )
