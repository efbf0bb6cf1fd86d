// A sparse graph that stands for a plan: its strong entries, and a sample of the weak ones.
//
// Columns are the nodes from 0, and rows the nodes from `first_node`. A weak entry is drawn in
// proportion to its size, and given the weight from which it would be strong. So the graph's
// Laplacian is the plan's on average.
#pragma once

#include "../base/vectors.hpp"

#include <vector>

namespace pot_accel {

/// Edge `e` joins the nodes `ends[2 * e]` and `ends[2 * e + 1]`: a column and a row.
struct Edges {
    std::vector<std::int32_t> ends;
    std::vector<double> weights;
};

/// How to sample the plan `diag(u) K diag(v)`.
///
/// An entry is strong if it reaches `1 / column_scale`, or `share` of what its row holds beside
/// its largest entry.
struct Draw {
    In u, v, column_scale;
    double share;
    Index first_node;
};

/// Systematic sampling: an entry is drawn where the running sum of the odds passes a whole number.
class EdgeSampler {
  public:
    explicit EdgeSampler(const Draw &draw)
        : entries(draw.v.size()), draw_(draw), odds_(draw.v.size() + chunk) {}

    /// Draw from row `i`, whose `entries` have been written for these columns.
    void add_row(Index i, Span<const std::uint32_t> columns, In column_scales) {
        const Index node = draw_.first_node + i;
        write_odds(columns.size(), column_scales);
        double chance = fraction_of(static_cast<double>(node) * golden);
        for (Index start = 0; start < columns.size(); start += chunk) {
            const double ahead = chance + sum_of_chunk(start);
            for (Index k = start; ahead >= 1 && k < start + chunk; ++k) {
                chance += odds_[k];
                if (chance >= 1 && odds_[k] > 0) {
                    edges.ends.push_back(static_cast<std::int32_t>(columns[k]));
                    edges.ends.push_back(static_cast<std::int32_t>(node));
                    edges.weights.push_back(entries[k] / odds_[k]);
                    chance -= 1;
                }
            }
            chance = ahead >= 1 ? chance : ahead;
        }
    }

    Buffer<> entries;
    Edges edges;

  private:
    static constexpr Index chunk = 8; // entries that are passed over together if none is drawn

    void write_odds(Index count, In column_scales) {
        const In row = entries.first(count);
        const double total = sum(row), rest = larger(total - highest(row), 1e-12 * total);
        const double row_scale = 1 / (draw_.share * rest);
#pragma omp simd
        for (Index k = 0; k < count; ++k) {
            odds_[k] = smaller(row[k] * larger(column_scales[k], row_scale), 1.0);
        }
        odds_.slice(count, count + chunk).fill(0);
    }

    double sum_of_chunk(Index start) const {
        Pack<double> total{};
        for (Index k = 0; k < chunk; k += lanes<double>) {
            total += load<double>(odds_, start + k);
        }
        return sum_of_lanes<double>(total);
    }

    Draw draw_;
    Buffer<> odds_;
};

/// `K`, and the draw's vectors for the columns, cover the given `columns`.
template <class T>
Edges dense_edges(Matrix<const T> K, Span<const std::uint32_t> columns, const Draw &draw) {
    EdgeSampler sampler(draw);
    for (Index i = 0; i < K.rows(); ++i) {
        const auto row = K[i];
        const double u = draw.u[i];
#pragma omp simd
        for (Index j = 0; j < row.size(); ++j) {
            sampler.entries[j] = u * draw.v[j] * row[j];
        }
        sampler.add_row(i, columns, draw.column_scale);
    }
    return std::move(sampler.edges);
}

template <class T> Edges sparse_edges(const Compressed<T> &K, const Draw &draw) {
    EdgeSampler sampler(draw);
    Buffer<> scales(draw.v.size());
    for (Index i = 0; i < K.rows(); ++i) {
        const auto columns = K.columns_of(i);
        const auto row = K[i];
        const double u = draw.u[i];
        for (Index k = 0; k < row.size(); ++k) {
            sampler.entries[k] = u * draw.v[columns[k]] * row[k];
            scales[k] = draw.column_scale[columns[k]];
        }
        sampler.add_row(i, columns, scales);
    }
    return std::move(sampler.edges);
}

} // namespace pot_accel
