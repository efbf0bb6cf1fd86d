// Exact Gromov-Wasserstein between two symmetric spaces of mass one, in one call.
//
// It takes the plain steps of `quadratic/conditional_gradient.py`, and leaves a zigzag to that.
#pragma once

#include "../quadratic/descent.hpp"
#include "loop.hpp"

namespace pot_accel::pairs {

/// See `quadratic/loss.py` for the notation.
struct Space {
    In weights, means;
    Stack<const double> part;
    double mean, variance;
};

/// A space's `starts` are for its weights and means, and its `offsets` for its part.
struct Spaces {
    Members starts, offsets;
    In weights, means, parts;
    Matrix<const double> moments;

    Index count() const { return starts.size() - 1; }

    Space operator[](Index k) const {
        const Index first = starts[k], last = starts[k + 1], n = last - first;
        const Stack<const double> part(parts.slice(offsets[k], offsets[k] + n * n).begin(), 1, n,
                                       n);
        return {weights.slice(first, last), means.slice(first, last), part, moments[k][0],
                moments[k][1]};
    }
};

/// `out += X' Y`, over the first `count` rows of both.
inline void add_product(Matrix<const double> X, Matrix<const double> Y, Index count,
                        Matrix<double> out) {
    at_full_width(out.columns(), [=](auto /*bytes*/) {
        for (Index i = 0; i < out.rows(); ++i) {
            const Out row = out[i];
            Index k = 0;
            for (; k + 4 <= count; k += 4) {
                const double p = X[k][i], q = X[k + 1][i], r = X[k + 2][i], s = X[k + 3][i];
                const In P = Y[k], Q = Y[k + 1], R = Y[k + 2], S = Y[k + 3];
#pragma omp simd
                for (Index j = 0; j < row.size(); ++j) {
                    row[j] = row[j] + p * P[j] + q * Q[j] + r * R[j] + s * S[j];
                }
            }
            for (; k < count; ++k) {
                add_multiple(X[k][i], Y[k], row);
            }
        }
    });
}

class Alignment {
  public:
    Alignment(const Space &x, const Space &y)
        : x_(x), y_(y), scale_(x.variance + y.variance), linear_(n(), m()), gradient_(n(), m()),
          at_vertex_(n(), m()), plan_(n(), m()), X_(n(), n()), Y_(n(), m()) {
        for (Index i = 0; i < n(); ++i) {
            for (Index j = 0; j < m(); ++j) {
                linear_[i][j] = x.means[i] * (weight * y.means[j]);
                plan_[i][j] = x.weights[i] * y.weights[j];
            }
        }
        gradient_.flat().copy_from(linear_.flat());
        at_vertex_.flat().copy_from(linear_.flat());
    }

    /// The loss at a plan whose Frank-Wolfe gap is within `tol`.
    Values descend(double tol, double rtol, Index budget) {
        const double constant = scale_ + (x_.mean - y_.mean) * (x_.mean - y_.mean);
        const double start = dot(linear_.flat(), plan_.flat());
        quadratic::Descent descent(x_.weights, y_.weights, start, start);
        descent.choose_vertex(gradient_, plan_, x_.means, y_.means);
        double loss = constant + start;
        for (Index n_slow = 0; budget > 0 && n_slow < 2; --budget) {
            add_product(X_, Y_, descent.write_change({x_.part, y_.part, weight}, X_, Y_),
                        at_vertex_);
            descent.move(linear_, at_vertex_, gradient_, plan_);
            const double before = std::exchange(loss, constant + descent.loss());
            const double size = smaller(scale_, std::abs(loss) + tuning::least_loss * scale_);
            const double small =
                larger(tol * size, tuning::loss_rounding * (scale_ + std::abs(loss)));
            const double gap = descent.choose_vertex(gradient_, plan_, {}, {});
            if (before - loss <= small && gap <= small) {
                loss = larger(loss, 0.0);
                return descent.found().is_proved(rtol) ? Values{loss, loss} : Values{};
            }
            n_slow = before - loss <= larger(small, tuning::slow_fall * size) ? n_slow + 1 : 0;
        }
        return {};
    }

  private:
    static constexpr double weight = -4;

    Index n() const { return x_.weights.size(); }
    Index m() const { return y_.weights.size(); }

    Space x_, y_;
    double scale_;
    MatrixBuffer<> linear_, gradient_, at_vertex_, plan_, X_, Y_;
};

} // namespace pot_accel::pairs
