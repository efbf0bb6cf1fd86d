// Points that are read from the caller's own array.
#pragma once

#include "../base/arrays.hpp"

#include <variant>

namespace pot_accel {

/// Stands in for a `Matrix` of float64 points, of which only the latest row is valid.
class Points {
  public:
    using Array = std::variant<Matrix<const double>, Matrix<const float>>;

    Points() = default;
    /// The `chosen` rows of `array`, each times its scale. An empty vector stands for all rows,
    /// or for ones.
    Points(Array array, In scales, Span<const std::int64_t> chosen)
        : array(array), scales(scales), chosen(chosen) {}

    Index stored_rows() const {
        return std::visit([](const auto &stored) { return stored.rows(); }, array);
    }
    Index rows() const { return chosen.empty() ? stored_rows() : chosen.size(); }
    Index columns() const {
        return std::visit([](const auto &stored) { return stored.columns(); }, array);
    }

    In operator[](Index i) const {
        const Index k = chosen.empty() ? i : chosen[i];
        const auto *plain = std::get_if<Matrix<const double>>(&array);
        if (plain != nullptr && scales.empty()) {
            return (*plain)[k];
        }
        const double scale = scales.empty() ? 1 : scales[k];
        if (row_.empty()) { // Not before, as the bindings make points where nothing may throw.
            row_.resize(columns());
        }
        const Out row = row_;
        const auto convert = [=](const auto &stored) {
            const auto point = stored[k];
#pragma omp simd
            for (Index axis = 0; axis < row.size(); ++axis) {
                row[axis] = scale * point[axis];
            }
        };
        std::visit(convert, array);
        return row;
    }

    Array array;
    In scales;
    Span<const std::int64_t> chosen;

  private:
    mutable Buffer<> row_; // a cache of the latest row
};

/// Write `factor * (points - centre)`.
template <class T> void read_points(const Points &points, In centre, double factor, Matrix<T> out) {
    for (Index i = 0; i < out.rows(); ++i) {
        const In point = points[i];
        const Span<T> row = out[i];
#pragma omp simd
        for (Index axis = 0; axis < row.size(); ++axis) {
            row[axis] = static_cast<T>(factor * (point[axis] - centre[axis]));
        }
    }
}

} // namespace pot_accel
