// One kernel for several problems on one cost. See `kernels/repeated.py`.
#pragma once

#include "scans.hpp"

#include <vector>

namespace pot_accel {

/// What every entry of `multiply` starts from, so that no sum is ever subnormal and slow.
inline constexpr double least_sum = 1e-300;

/// Some rows and columns of `multiply`, in registers of that many bytes. A tile at an edge overlaps
/// its neighbour.
template <Index bytes>
void multiply_tiles(Matrix<const double> A, Matrix<const double> B, Matrix<double> C) {
    constexpr Index height = 4, packs = 2, step = bytes / sizeof(double), width = packs * step;
    for (Index left = 0; left < C.columns(); left += width) {
        const Index j = std::min(left, C.columns() - width);
        for (Index top = 0; top < C.rows(); top += height) {
            const auto row = [&](Index k) { return std::min(top + k, C.rows() - 1); };
            const std::array<In, height> factors{A[row(0)], A[row(1)], A[row(2)], A[row(3)]};
            std::array<Pack<double, bytes>, height * packs> sums;
#pragma GCC unroll 8
            for (Index k = 0; k < height * packs; ++k) {
                sums[k] = Pack<double, bytes>{} + least_sum;
            }
            for (Index inner = 0; inner < B.rows(); ++inner) {
#pragma GCC unroll 8
                for (Index k = 0; k < height * packs; ++k) {
                    Pack<double, bytes> pack;
                    std::memcpy(&pack, &B[inner][j + k % packs * step], bytes);
                    sums[k] += factors[k / packs][inner] * pack;
                }
            }
#pragma GCC unroll 8
            for (Index k = 0; k < height * packs; ++k) {
                const Pack<double, bytes> total = sums[k];
                std::memcpy(&C[row(k / packs)][j + k % packs * step], &total, bytes);
            }
        }
    }
}

/// `C = A B`, for small matrices that are not negative.
inline void multiply(Matrix<const double> A, Matrix<const double> B, Matrix<double> C) {
    constexpr Index widest_tile = 16;
    if (C.columns() >= widest_tile) {
        at_full_width(C.flat().size(), [=](auto bytes) { multiply_tiles<bytes>(A, B, C); });
    } else if (C.columns() >= 4) {
        multiply_tiles<2 * sizeof(double)>(A, B, C);
    } else {
        C.flat().fill(least_sum);
        for (Index i = 0; i < A.rows(); ++i) {
            for (Index inner = 0; inner < B.rows(); ++inner) {
                add_multiple(A[i][inner], B[inner], C[i]);
            }
        }
    }
}

/// A cost that is the sum of one matrix for each axis of a grid. A plain matrix has one axis.
using Summands = std::vector<Matrix<const double>>;

/// Replace each entry `x` of `sums` by the entries `x + term`: the sums over one more axis.
inline void add_axis(Buffer<> &sums, In terms) {
    Buffer<> longer(sums.size() * terms.size());
    for (Index i = 0; i < sums.size(); ++i) {
        for (Index k = 0; k < terms.size(); ++k) {
            longer[i * terms.size() + k] = sums[i] + terms[k];
        }
    }
    sums = std::move(longer);
}

/// `exp(-gamma * cost - top)`, where `top` has each row's largest exponent.
class Gibbs {
  public:
    void build(const Summands &summands, double new_gamma) {
        gamma = new_gamma;
        top = Buffer<>(1, 0);
        factors_.resize(summands.size());
        for (std::size_t axis = 0; axis < summands.size(); ++axis) {
            const Matrix<const double> costs = summands[axis];
            auto &[K, transposed] = factors_[axis];
            Buffer<> tops(costs.rows());
            K.resize(costs.rows(), costs.columns());
            fill_kernel<Matrix<const double>, double>(costs, gamma, Buffer<>(K.columns(), 0), tops,
                                                      K);
            transposed.resize(0, 0);
            add_axis(top, tops);
        }
    }

    /// That of a cost with one summand.
    Matrix<const double> matrix() const { return factors_[0][0]; }

    /// Multiply each row of `lines` by the kernel, or by its transpose.
    void apply(Matrix<const double> lines, bool by_transpose, Matrix<double> out) {
        In source = lines.flat();
        Index after = 1; // the cells of the axes that are done
        for (auto axis = static_cast<Index>(factors_.size()) - 1; axis >= 0; --axis) {
            if (factors_[axis][1].rows() == 0) {
                transpose(factors_[axis][0], factors_[axis][1]);
            }
            const Matrix<const double> K = factors_[axis][by_transpose ? 1 : 0];
            const Index before = source.size() / (K.columns() * after);
            Buffer<> &spare = spares_[axis % 2];
            spare.resize(axis > 0 ? before * K.rows() * after : 0);
            const Out target = axis > 0 ? Out(spare) : out.flat();
            if (after == 1) {
                multiply({source.begin(), before, K.columns()},
                         factors_[axis][by_transpose ? 0 : 1], {target.begin(), before, K.rows()});
            } else {
                const Stack<const double> from(source.begin(), before, K.columns(), after);
                const Stack<double> to(target.begin(), before, K.rows(), after);
                for (Index k = 0; k < before; ++k) {
                    multiply(K, from[k], to[k]);
                }
            }
            source = target;
            after *= K.rows();
        }
    }

    double gamma = 0;
    Buffer<> top;

  private:
    static void transpose(Matrix<const double> K, MatrixBuffer<> &out) {
        constexpr Index strip = 8; // a cache line
        out.resize(K.columns(), K.rows());
        for (Index first = 0; first < K.rows(); first += strip) {
            const Index last = std::min(first + strip, K.rows());
            for (Index j = 0; j < K.columns(); ++j) {
                for (Index i = first; i < last; ++i) {
                    out[j][i] = K[i][j];
                }
            }
        }
    }

    std::vector<std::array<MatrixBuffer<>, 2>> factors_; // each with its transpose, once needed
    std::array<Buffer<>, 2> spares_;
};

} // namespace pot_accel
