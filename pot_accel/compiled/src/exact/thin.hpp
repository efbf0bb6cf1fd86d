// A start for exact transport between many points and a few sites, in about linear time.
//
// Each point is at its cheapest site for the sites' duals. Mass then moves from sites with too much
// to those with too little, along shortest paths in the small graph of the sites.
#pragma once

#include "../base/vectors.hpp"

#include <functional>
#include <vector>

namespace pot_accel::exact {

/// A matrix or its transpose, or every so many of the rows of either.
struct PointCosts {
    const double *first;
    Index point_stride, site_stride;

    static PointCosts of(Matrix<const double> costs, bool points_are_rows) {
        const Index m = costs.columns();
        return {costs.flat().begin(), points_are_rows ? m : 1, points_are_rows ? 1 : m};
    }

    double operator()(Index i, Index j) const { return first[i * point_stride + j * site_stride]; }
};

class SiteAssignment {
  public:
    SiteAssignment(PointCosts costs, In a, In b)
        : flows(a.size(), b.size()), g(b.size(), 0), costs_(costs), k_(b.size()), excess_(b),
          moves_(static_cast<std::size_t>(k_ * k_)), distances_(k_), previous_(k_), is_done_(k_) {
        constexpr Index thinning = 7, points_per_site = 50, paths_per_point = 8;
        if (a.size() > points_per_site * k_) { // A sample's duals leave few points to move.
            Buffer<> sample(a.size() / thinning);
            for (Index i = 0; i < sample.size(); ++i) {
                sample[i] = sum(a.slice(i * thinning, (i + 1) * thinning));
            }
            const PointCosts thinned{costs.first, thinning * costs.point_stride, costs.site_stride};
            g = std::move(SiteAssignment(thinned, sample, b).g);
        }
        const double mass = sum(a);
        scale(excess_, -mass / sum(b));
        assign(a);
        for (Index left = paths_per_point * a.size(); left > 0 && move_some(1e-14 * mass); --left) {
        }
    }

    MatrixBuffer<> flows;
    Buffer<> g;

  private:
    /// What a point's cost rises by on its way from one site to another, and the point.
    using Move = std::pair<double, Index>;

    std::vector<Move> &moves(Index from, Index to) { return moves_[from * k_ + to]; }

    /// Among ties a point takes the site that lacks the most.
    void assign(In a) {
        flows.flat().fill(0);
        for (Index i = 0; i < a.size(); ++i) {
            const auto key = [&](Index j) { return std::pair(costs_(i, j) - g[j], excess_[j]); };
            Index best = 0;
            for (Index j = 1; j < k_; ++j) {
                best = key(j) < key(best) ? j : best;
            }
            excess_[best] += flows[i][best] = a[i];
            list_moves(i, best, false);
        }
        for (std::vector<Move> &heap : moves_) {
            std::make_heap(heap.begin(), heap.end(), std::greater<>());
        }
    }

    void list_moves(Index i, Index from, bool in_heaps) {
        for (Index to = 0; to < k_; ++to) {
            if (const double rise = costs_(i, to) - costs_(i, from);
                to != from && rise < infinity) {
                std::vector<Move> &heap = moves(from, to);
                heap.emplace_back(rise, i);
                if (in_heaps) {
                    std::push_heap(heap.begin(), heap.end(), std::greater<>());
                }
            }
        }
    }

    /// The least rise among the points that are still at the first site.
    double least_rise(Index from, Index to) {
        std::vector<Move> &heap = moves(from, to);
        while (!heap.empty() && flows[heap.front().second][from] == 0) {
            std::pop_heap(heap.begin(), heap.end(), std::greater<>());
            heap.pop_back();
        }
        return heap.empty() ? infinity : heap.front().first;
    }

    /// Dijkstra's search from all sites with too much. Returns one with too little, or -1.
    Index find_path(double roundoff) {
        for (Index j = 0; j < k_; ++j) {
            distances_[j] = excess_[j] > roundoff ? 0 : infinity;
            previous_[j] = -1;
            is_done_[j] = false;
        }
        while (true) {
            Index from = -1;
            for (Index j = 0; j < k_; ++j) {
                const double least = from < 0 ? infinity : distances_[from];
                from = !is_done_[j] && distances_[j] < least ? j : from;
            }
            if (from < 0 || excess_[from] < -roundoff) {
                return from;
            }
            is_done_[from] = true;
            for (Index to = 0; to < k_; ++to) {
                const double step =
                    is_done_[to] ? infinity : least_rise(from, to) + g[from] - g[to];
                if (const double way = distances_[from] + larger(step, 0.0); way < distances_[to]) {
                    distances_[to] = way;
                    previous_[to] = from;
                }
            }
        }
    }

    /// Along one path. Returns false if there is none.
    bool move_some(double roundoff) {
        const Index last = find_path(roundoff);
        if (last < 0) {
            return false;
        }
        for (Index j = 0; j < k_; ++j) {
            g[j] += smaller(distances_[j], distances_[last]) - distances_[last];
        }
        const auto mover = [&](Index to) { return moves(previous_[to], to).front().second; };
        double mass = -excess_[last];
        Index first = last;
        for (; previous_[first] >= 0; first = previous_[first]) {
            mass = smaller(flows[mover(first)][previous_[first]], mass);
        }
        mass = smaller(excess_[first], mass);
        excess_[first] -= mass;
        excess_[last] += mass;
        for (Index to = last; to != first; to = previous_[to]) {
            const Index i = mover(to);
            if (flows[i][to] == 0) {
                list_moves(i, to, true);
            }
            flows[i][to] += mass;
            flows[i][previous_[to]] -= mass;
        }
        return true;
    }

    PointCosts costs_;
    Index k_;
    Buffer<> excess_;
    std::vector<std::vector<Move>> moves_; // a heap for each ordered pair of sites
    Buffer<> distances_;
    Buffer<Index> previous_;
    Buffer<bool> is_done_;
};

} // namespace pot_accel::exact
