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

    void inner_products(Span<const T> point, Span<T> out) const { sum<Term::product>(point, out); }
    void squared_distances(Span<const T> point, Span<T> out) const {
        sum<Term::square>(point, out);
    }
    /// The axes are added in their order.
    void l1_distances(Span<const T> point, Span<T> out) const { sum<Term::size>(point, out); }

  private:
    enum class Term : std::uint8_t { product, square, size };

    template <Term term> void sum(Span<const T> point, Span<T> out) const {
        assert(point.size() == coordinates_.rows() && out.size() == width);
        const T *lines = coordinates_.flat().begin();
        at_full_width(width * point.size(), [=](auto bytes) {
            sum_in_registers<term, bytes>(lines, point, out.begin());
        });
    }

    template <Term term, Index bytes>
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
                    if constexpr (term == Term::size) {
                        sums[k] += offset > -offset ? offset : -offset;
                    } else {
                        sums[k] += term == Term::square ? offset * offset : own * point[axis];
                    }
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

/// Write `write(panel, X[i], out)` for each point of `X`, with the points `y_at(j)` in the panels.
template <class T, class PointAt, class Write>
void fill_by_panels(Matrix<const T> X, PointAt y_at, Write write, Matrix<T> out) {
    constexpr Index width = Panel<T>::width, band = 64; // rows, whose output stays in cache
    Panel<T> panel(X.columns());
    Buffer<T> last(width);
    const Index height = std::max(band, 8 * X.columns());
    for (Index top = 0; top < X.rows(); top += height) {
        for (Index first = 0; first < out.columns(); first += width) {
            const Index count = std::min(width, out.columns() - first);
            for (Index slot = 0; slot < count; ++slot) {
                panel.set(slot, y_at(first + slot));
            }
            for (Index i = top; i < std::min(top + height, X.rows()); ++i) {
                const Span<T> target = out[i].slice(first, first + count);
                write(panel, X[i], count == width ? target : last.span());
                if (count < width) {
                    target.copy_from(last.first(count));
                }
            }
        }
    }
}

/// Write the squared distances between the points `X` and the given rows of `Y`.
inline void squared_distances(Matrix<const double> X, Matrix<const double> Y,
                              Span<const std::int64_t> chosen, Matrix<double> out) {
    fill_by_panels(
        X, [=](Index j) { return Y[chosen[j]]; },
        [](const Panel<double> &panel, In x, Out row) { panel.squared_distances(x, row); }, out);
}

template <class T> void l1_distances(Matrix<const T> X, Matrix<const T> Y, Matrix<T> out) {
    fill_by_panels(
        X, [=](Index j) { return Y[j]; },
        [](const Panel<T> &panel, Span<const T> x, Span<T> row) { panel.l1_distances(x, row); },
        out);
}

} // namespace pot_accel
