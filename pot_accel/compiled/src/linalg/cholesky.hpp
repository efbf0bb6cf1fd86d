// The exact inverse of a small plan's Hessian.
//
// LAPACK would do, but it wakes its threads even at this size, and that takes twenty times as long
// when other processes keep the cores busy. Nor does it skip the many entries that are negligible.
#pragma once

#include "../base/vectors.hpp"

namespace pot_accel {

/// The factor of `diag(diagonal) - R' R`, where `R = diag(u) K diag(v)`.
class Cholesky {
  public:
    /// Returns false if the matrix is not positive definite.
    template <class T> bool factorise(Matrix<const T> K, In u, In v, In diagonal) {
        const Index m = K.columns();
        upper_.resize(m, m);
        roots_.resize(m);
        used_.resize(std::max(m, chunk));
        Buffer<> scaled_v(m);
#pragma omp simd
        for (Index j = 0; j < m; ++j) { // The margin keeps it positive despite cancellation.
            roots_[j] = 1 / std::sqrt(diagonal[j] * (1 + 1e-14));
            scaled_v[j] = v[j] * roots_[j];
        }
        write_gram(K, u, scaled_v);
        return factorise_gram();
    }

    Index size() const { return roots_.size(); }

    /// Overwrite a right side with its solution.
    void solve(Out x) const {
        const Index m = x.size();
        divide_by_root_of_diagonal(x);
        for (Index k = 0; k < m; ++k) {
            x[k] /= upper_[k][k];
            add_multiple(-x[k], upper_[k].from(k + 1), x.from(k + 1));
        }
        for (Index k = m - 1; k >= 0; --k) {
            x[k] = (x[k] - dot(upper_[k].from(k + 1), x.from(k + 1))) / upper_[k][k];
        }
        divide_by_root_of_diagonal(x);
    }

  private:
    /// Beside the unit diagonal. Dropping more would show in ill-conditioned systems.
    static constexpr double negligible = 1e-20;
    static constexpr Index chunk = 32; // rows of R at a time, which stay in the first cache

    void divide_by_root_of_diagonal(Out x) const {
#pragma omp simd
        for (Index j = 0; j < x.size(); ++j) {
            x[j] *= roots_[j];
        }
    }

    /// Write the upper triangle of `-R' R`.
    template <class T> void write_gram(Matrix<const T> K, In u, In v) {
        upper_.flat().fill(0);
        MatrixBuffer<> R;
        for (Index first = 0; first < K.rows(); first += chunk) {
            R.resize(std::min(chunk, K.rows() - first), v.size());
            for (Index i = 0; i < R.rows(); ++i) {
                const Span<const T> source = K[first + i];
                const Out row = R[i];
                const double scaling = u[first + i];
#pragma omp simd
                for (Index j = 0; j < v.size(); ++j) {
                    const double entry = scaling * v[j] * source[j];
                    row[j] = entry > negligible ? entry : 0;
                }
            }
            for (Index k = 0; k < v.size(); ++k) {
                eliminate(R, R.rows(), k);
            }
        }
    }

    /// Replace it by the factor of `I - R' R`, whose entries off the diagonal are negative.
    bool factorise_gram() {
        for (Index k = 0; k < upper_.rows(); ++k) {
            eliminate(upper_, k, k);
            const Out row = upper_[k];
            if (!(row[k] > -1)) {
                return false;
            }
            const double pivot = std::sqrt(1 + row[k]), inverse = 1 / pivot;
            row.first(k).fill(0);
            row[k] = pivot;
#pragma omp simd
            for (Index j = k + 1; j < row.size(); ++j) {
                row[j] = row[j] < -negligible ? row[j] * inverse : 0;
            }
        }
        return true;
    }

    /// `upper[k, k:] -= rows[:count, k] . rows[:count, k:]`. Earlier entries may be spoilt.
    void eliminate(Matrix<const double> rows, Index count, Index k) {
        Index n_used = 0;
        for (Index i = 0; i < count; ++i) {
            used_[n_used] = i;
            n_used += rows[i][k] != 0 ? 1 : 0;
        }
        const Out target = upper_[k];
        // From here on the row is a whole number of packs, unless it has to start at zero.
        const Index packs = (target.size() - k + lanes<double> - 1) / lanes<double>;
        const Index start = std::max<Index>(0, target.size() - packs * lanes<double>);
        for (Index i = 0; i < n_used; i += 4) {
            const auto row = [&](Index next) {
                return rows[used_[std::min(i + next, n_used - 1)]];
            };
            const auto factor = [&](Index next) { return i + next < n_used ? row(next)[k] : 0; };
            const In p = row(0), q = row(1), r = row(2), s = row(3);
            const double cp = factor(0), cq = factor(1), cr = factor(2), cs = factor(3);
#pragma omp simd
            for (Index j = start; j < target.size(); ++j) {
                target[j] = target[j] - cp * p[j] - cq * q[j] - cr * r[j] - cs * s[j];
            }
        }
    }

    MatrixBuffer<> upper_;
    Buffer<> roots_; // 1 / sqrt(diagonal)
    Buffer<Index> used_;
};

} // namespace pot_accel
