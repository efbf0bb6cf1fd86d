// Sums over the coordinates of points in many dimensions, for a panel of points at once.
//
// The sums stay in registers, as in a BLAS kernel. But these loops run on our threads, and feed
// the next loop from cache.
#pragma once

#include "../base/packs.hpp"

#include <array>

namespace pot_accel {

/// Some points side by side, with a row for each coordinate.
template <class T> class Panel {
  public:
    static constexpr Index width = 256 / sizeof(T);

    explicit Panel(Index dimension) : coordinates_(dimension, width) {
        coordinates_.flat().fill(0);
    }

    void set(Index slot, Span<const T> point) {
        for (Index axis = 0; axis < point.size(); ++axis) {
            coordinates_[axis][slot] = point[axis];
        }
    }

    void inner_products(Span<const T> point, Span<T> out) const { sum<false>(point, out); }
    void squared_distances(Span<const T> point, Span<T> out) const { sum<true>(point, out); }

  private:
    template <bool of_squares> void sum(Span<const T> point, Span<T> out) const {
        assert(point.size() == coordinates_.rows() && out.size() == width);
        const T *lines = coordinates_.flat().begin();
        at_full_width(width * point.size(), [=](auto bytes) {
            sum_in_registers<of_squares, bytes>(lines, point, out.begin());
        });
    }

    template <bool of_squares, Index bytes>
    static void sum_in_registers(const T *lines, Span<const T> point, T *out) {
        // Eight registers hide the latency of a multiplication.
        constexpr Index step = bytes / sizeof(T), registers = std::min<Index>(8, width / step);
        for (Index first = 0; first < width; first += registers * step) {
            std::array<Pack<T, bytes>, registers> sums{};
            for (Index axis = 0; axis < point.size(); ++axis) {
#pragma GCC unroll 8
                for (Index k = 0; k < registers; ++k) {
                    Pack<T, bytes> own;
                    std::memcpy(&own, lines + axis * width + first + k * step, bytes);
                    const Pack<T, bytes> offset = own - point[axis];
                    sums[k] += of_squares ? offset * offset : own * point[axis];
                }
            }
#pragma GCC unroll 8
            for (Index k = 0; k < registers; ++k) {
                const Pack<T, bytes> total = sums[k];
                std::memcpy(out + first + k * step, &total, bytes);
            }
        }
    }

    MatrixBuffer<T> coordinates_;
};

/// Write the squared distances between the points `X` and the given rows of `Y`.
inline void squared_distances(Matrix<const double> X, Matrix<const double> Y,
                              Span<const std::int64_t> chosen, Matrix<double> out) {
    constexpr Index width = Panel<double>::width;
    Panel<double> panel(X.columns());
    Buffer<> last(width);
    for (Index first = 0; first < chosen.size(); first += width) {
        const Index count = std::min(width, chosen.size() - first);
        for (Index slot = 0; slot < count; ++slot) {
            panel.set(slot, Y[chosen[first + slot]]);
        }
        for (Index i = 0; i < X.rows(); ++i) {
            const Out target = out[i].slice(first, first + count);
            panel.squared_distances(X[i], count == width ? target : Out(last));
            if (count < width) {
                target.copy_from(last.first(count));
            }
        }
    }
}

} // namespace pot_accel
