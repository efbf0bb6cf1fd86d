// A start for exact transport where many rows, or many columns, are equal.
#pragma once

#include "starts.hpp"

#include <numeric>

namespace pot_accel::exact {

/// The lines of one side, in groups of equal keys.
struct Groups {
    std::vector<Index> members; // group by group
    std::vector<Index> starts;  // of each group among them, and their end

    explicit Groups(In keys) : members(static_cast<std::size_t>(keys.size())) {
        std::iota(members.begin(), members.end(), 0);
        std::sort(members.begin(), members.end(),
                  [=](Index i, Index j) { return std::pair(keys[i], i) < std::pair(keys[j], j); });
        for (Index k = 0; k < keys.size(); ++k) {
            if (k == 0 || keys[members[k]] != keys[members[k - 1]]) {
                starts.push_back(k);
            }
        }
        starts.push_back(keys.size());
    }

    Index count() const { return static_cast<Index>(starts.size()) - 1; }
    Index first_of(Index group) const { return members[starts[group]]; }

    Buffer<> sums(In weights) const {
        Buffer<> sums(count(), 0);
        for_each([&](Index group, Index member) { sums[group] += weights[member]; });
        return sums;
    }

    /// Each member gets the value of its group.
    Buffer<> spread(In values) const {
        Buffer<> all(starts.back());
        for_each([&](Index group, Index member) { all[member] = values[group]; });
        return all;
    }

  private:
    template <class Visit> void for_each(Visit visit) const {
        for (Index group = 0; group < count(); ++group) {
            for (Index k = starts[group]; k < starts[group + 1]; ++k) {
                visit(group, members[k]);
            }
        }
    }
};

/// Whether one of a few rows, or columns, begins as another does: very likely, if half repeat.
inline bool may_repeat(Matrix<const double> costs) {
    constexpr Index probes = 8;
    const In row = costs[0];
    Buffer<> column(costs.rows());
    for (Index i = 0; i < costs.rows(); ++i) {
        column[i] = costs[i][0];
    }
    for (const In firsts : {row, In(column)}) {
        for (Index k = 0; k < probes; ++k) {
            const double first = firsts[(2 * k + 1) * firsts.size() / (2 * probes)];
            if (std::count(firsts.begin(), firsts.end(), first) > 1) {
                return true;
            }
        }
    }
    return false;
}

/// The rows and the columns, grouped by a projection. Lines that it takes for equal by chance only
/// make the start worse. The costs must be finite.
inline std::pair<Groups, Groups> group_lines(Matrix<const double> costs) {
    Buffer<> direction(std::max(costs.rows(), costs.columns()));
    for (Index k = 0; k < direction.size(); ++k) {
        direction[k] = std::sqrt(static_cast<double>(k) + 3.14159);
    }
    Buffer<> row_keys(costs.rows()), column_keys(costs.columns(), 0);
    for (Index i = 0; i < costs.rows(); ++i) {
        row_keys[i] = dot(costs[i], direction.first(costs.columns()));
        add_multiple(direction[i], costs[i], column_keys);
    }
    return {Groups(row_keys), Groups(column_keys)};
}

/// The least difference between two of the first few lines, at the few places that are probed.
template <class Cost> double closest_lines(Index count, Index length, Cost cost) {
    constexpr Index lines = 16, probes = 8;
    double least = infinity;
    for (Index i = 1; i < std::min(count, lines); ++i) {
        for (Index other = 0; other < i; ++other) {
            double most = 0;
            for (Index k = 0; most < least && k < probes; ++k) {
                const Index at = k * length / probes;
                most = larger(std::abs(cost(i, at) - cost(other, at)), most);
            }
            least = smaller(most, least);
        }
    }
    return least;
}

/// Whether the points of both sides lie in clusters, or those of one side all but repeat.
inline bool has_clusters(Matrix<const double> costs, double spread) {
    const Index n = costs.rows(), m = costs.columns();
    const double rows = closest_lines(n, m, [=](Index i, Index j) { return costs[i][j]; });
    const double columns = closest_lines(m, n, [=](Index j, Index i) { return costs[i][j]; });
    // Among few clusters, the spread may be that within one.
    const double range = larger(spread, highest(costs[0]) - lowest(costs[0]));
    return larger(rows, columns) <= 1e-2 * range || smaller(rows, columns) <= 1e-5 * range;
}

/// A simplex with the plan between the groups, shared out among their members in order.
inline Simplex start_from_groups(Matrix<const double> costs, In a, In b, const Groups &rows,
                                 const Groups &columns, const Vertex &merged, Scales scales) {
    scales.penalty = tuning::close_guess * scales.spread;
    Simplex simplex(a, b, rows.spread(merged.f), columns.spread(merged.g), scales);
    Buffer<> a_left(a), b_left(b);
    std::vector<Index> next_row = rows.starts, next_column = columns.starts;
    for (std::size_t k = 0; k < merged.masses.size(); ++k) {
        const Index from = merged.rows[k], to = merged.columns[k];
        Index &row = next_row[from], &column = next_column[to];
        double mass = merged.masses[k];
        while (mass > 0 && row < rows.starts[from + 1] && column < columns.starts[to + 1]) {
            const Index i = rows.members[row], j = columns.members[column];
            const double moved = smaller(mass, smaller(a_left[i], b_left[j]));
            simplex.add(i, j, costs[i][j]);
            mass -= moved;
            a_left[i] -= moved;
            b_left[j] -= moved;
            row += a_left[i] > 0 ? 0 : 1;
            column += b_left[j] > 0 ? 0 : 1;
        }
    }
    simplex.fill_greedily();
    return simplex;
}

} // namespace pot_accel::exact
