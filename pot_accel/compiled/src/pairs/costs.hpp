// Collections of weighted sets, and the costs between two of the sets.
#pragma once

#include "../points/distances.hpp"

#include <vector>

namespace pot_accel::pairs {

using Members = Span<const std::int64_t>;

/// Set `k` has the entries from `starts[k]` to `starts[k + 1]`. Its weights are positive.
struct Sets {
    Members starts;
    Members members; // the numbers of its points, or of its bins
    In weights;

    Index count() const { return starts.size() - 1; }
    Members members_of(Index k) const { return members.slice(starts[k], starts[k + 1]); }
    In weights_of(Index k) const { return weights.slice(starts[k], starts[k + 1]); }
};

/// The costs between members: a table or, if that is empty, a metric between padded points.
struct Ground {
    Matrix<const double> table, X, Y;
    Metric metric;
};

/// The cost matrices of pair after pair. It is quickest if the first set seldom changes.
class PairCosts {
  public:
    PairCosts(const Sets &first, const Sets &second, const Ground &ground)
        : first_(first), second_(second), ground_(ground) {}

    /// Valid until the next call.
    Matrix<const double> between(Index p, Index q) {
        const Members rows = first_.members_of(p), columns = second_.members_of(q);
        costs_.resize(rows.size(), columns.size());
        if (ground_.table.rows() > 0) {
            for (Index i = 0; i < rows.size(); ++i) {
                const In from = ground_.table[rows[i]];
                std::transform(columns.begin(), columns.end(), costs_[i].begin(),
                               [=](Index member) { return from[member]; });
            }
            return costs_;
        }
        if (std::exchange(latest_, p) != p) {
            take_rows(rows);
        }
        for (Index j = 0; j < columns.size(); ++j) {
            const In column = column_of(columns[j]);
            for (Index i = 0; i < rows.size(); ++i) {
                costs_[i][j] = column[i];
            }
        }
        return costs_;
    }

  private:
    void take_rows(Members rows) {
        constexpr Index most_kept = Index{1} << 22, fewest_axes = 12;
        const Index axes = ground_.X.columns(), bins = ground_.Y.rows();
        transposed_.resize(axes, rows.size());
        for (Index i = 0; i < rows.size(); ++i) {
            for (Index axis = 0; axis < axes; ++axis) {
                transposed_[axis][i] = ground_.X[rows[i]][axis];
            }
        }
        distances_ = Distances({}, transposed_, ground_.metric);
        const bool bins_repeat = bins < second_.members.size();
        const bool keeps = bins_repeat && axes >= fewest_axes && bins * rows.size() <= most_kept;
        kept_.resize(keeps ? bins : 0, rows.size());
        is_kept_.assign(static_cast<std::size_t>(kept_.rows()), false);
    }

    In column_of(Index member) {
        if (is_kept_.empty()) {
            return distances_.from(ground_.Y[member]);
        }
        if (!is_kept_[member]) {
            kept_[member].copy_from(distances_.from(ground_.Y[member]));
            is_kept_[member] = true;
        }
        return kept_[member];
    }

    Sets first_, second_;
    Ground ground_;
    MatrixBuffer<> costs_;
    Index latest_ = -1;         // the first set, whose points the members below are for
    MatrixBuffer<> transposed_; // a row for each axis
    Distances distances_;
    MatrixBuffer<> kept_; // the costs to each bin that has come up, as words do in many documents
    std::vector<bool> is_kept_;
};

} // namespace pot_accel::pairs
