// Groups of strongly joined nodes in the graph of a plan, as in algebraic multigrid.
#pragma once

#include "../base/packs.hpp"

namespace pot_accel {

/// A row starts a group with its free columns, or else brings them into the group to which it is
/// joined most. The edges are those of `edges.hpp`, row by row.
class Aggregation {
  public:
    /// `diagonal` has an entry for each column. Each node's group is written to `labels`.
    Aggregation(Span<const std::int32_t> ends, In weights, In diagonal, Span<std::int32_t> labels)
        : ends_(ends), weights_(weights), labels_(labels), column_bars_(diagonal.size(), 0),
          tally_(labels.size(), 0) {
        labels.fill(unassigned);
        for (Index e = 0; e < weights.size(); ++e) {
            const Index j = column_of(e);
            const double bar = larger(strong * weights[e], of_diagonal * diagonal[j]);
            column_bars_[j] = larger(bar, column_bars_[j]);
        }
    }

    /// Returns the number of groups.
    Index run() {
        for_each_free_row([this](const Row &row) {
            if (free_weight(row) >= seed * row.total) {
                assign(row, count_++);
            }
        });
        for_each_free_row([this](const Row &row) {
            const std::int32_t group = closest_group(row);
            assign(row, group == unassigned ? count_++ : group);
        });
        for (std::int32_t &label : labels_) {
            label = label == unassigned ? count_++ : label;
        }
        return count_;
    }

  private:
    static constexpr std::int32_t unassigned = -1;
    /// A strong edge has this share of the heaviest edge at each of its ends,
    static constexpr double strong = 0.4;
    /// and this share of its column's diagonal, so that the diagonal smooths across it.
    static constexpr double of_diagonal = 0.03;
    /// A row starts a group if its strong edges to free columns hold this share of it.
    static constexpr double seed = 0.3;

    struct Row {
        Index node, start, stop;
        double total, bar;
    };

    Index column_of(Index e) const { return ends_[2 * e]; }
    Index row_of(Index e) const { return ends_[2 * e + 1]; }

    template <class Visit> void for_each_free_row(Visit visit) {
        for (Index start = 0; start < weights_.size();) {
            Row row{row_of(start), start, start, 0, 0};
            for (; row.stop < weights_.size() && row_of(row.stop) == row.node; ++row.stop) {
                row.total += weights_[row.stop];
                row.bar = larger(strong * weights_[row.stop], row.bar);
            }
            if (labels_[row.node] == unassigned) {
                visit(row);
            }
            start = row.stop;
        }
    }

    bool is_strong_and_free(const Row &row, Index e) const {
        const Index j = column_of(e);
        return labels_[j] == unassigned && weights_[e] >= larger(column_bars_[j], row.bar);
    }

    double free_weight(const Row &row) const {
        double total = 0;
        for (Index e = row.start; e < row.stop; ++e) {
            total += is_strong_and_free(row, e) ? weights_[e] : 0;
        }
        return total;
    }

    std::int32_t closest_group(const Row &row) {
        std::int32_t closest = unassigned;
        double most = row.bar;
        for (Index e = row.start; e < row.stop; ++e) {
            const std::int32_t group = labels_[column_of(e)];
            if (group == unassigned) {
                continue;
            }
            tally_[group] += weights_[e];
            if (tally_[group] > most) {
                most = tally_[group];
                closest = group;
            }
        }
        for (Index e = row.start; e < row.stop; ++e) {
            if (const std::int32_t group = labels_[column_of(e)]; group != unassigned) {
                tally_[group] = 0;
            }
        }
        return closest;
    }

    void assign(const Row &row, std::int32_t group) {
        labels_[row.node] = group;
        for (Index e = row.start; e < row.stop; ++e) {
            if (is_strong_and_free(row, e)) {
                labels_[column_of(e)] = group;
            }
        }
    }

    Span<const std::int32_t> ends_;
    In weights_;
    Span<std::int32_t> labels_;
    Buffer<> column_bars_; // the weight from which an edge is strong, as its column sees it
    Buffer<> tally_;       // of one row's weight to each group; zero between rows
    std::int32_t count_ = 0;
};

} // namespace pot_accel
