// The check of exact transport's duals against every pair.
#pragma once

#include "../base/double_double.hpp"
#include "../kernels/scans.hpp"

#include <vector>

namespace pot_accel::exact {

struct Pairs {
    std::vector<std::int64_t> rows, columns;
};

/// Finds each row's least reduced cost, and a few pairs of each row and of each column whose
/// reduced cost is below a limit.
///
/// A line's pairs are dealt into a few classes, and the lowest of each class is kept. That is
/// nearly as good as its lowest few, and needs no sorting.
class Pricing {
  public:
    static constexpr Index usual_classes = 2;

    /// Costs that are computed may be off by `rounding` of themselves, and get the benefit of that.
    Pricing(Index m, double limit, double rounding, Index classes)
        : limit_(limit), rounding_(rounding), row_picks_(classes), column_picks_(m, classes),
          reduced_(m) {}

    Index width() const { return reduced_.size(); }

    /// The costs are those of the rows from `first_row` with the given columns, or with all if
    /// none are given. `duals` and `least` cover the same rows and columns.
    template <class Costs>
    void scan(const Costs &costs, Index first_row, Span<const std::int64_t> columns,
              const Potentials &duals, Out least) {
        const Out reduced = reduced_.first(costs.columns());
        for (Index i = 0; i < costs.rows(); ++i) {
            write_reduced(costs[i], {duals.f[i], duals.df[i]}, duals, reduced);
            least[i] = lowest(reduced);
            if (least[i] < limit_) {
                pick(first_row + i, columns, reduced, least[i]);
            }
        }
    }

    Pairs finish() {
        for (Index j = 0; j < column_picks_.rows(); ++j) {
            for (const Pick &found : column_picks_[j]) {
                if (found.key < infinity && !found.is_taken) {
                    add(found.partner, j);
                }
            }
        }
        return std::move(pairs_);
    }

  private:
    struct Pick {
        double key = infinity;
        std::int32_t partner = -1;
        bool is_taken = false; // whether the partner has picked the same pair
    };

    template <class T>
    void write_reduced(Span<T> costs, DoubleDouble f, const Potentials &duals, Out out) {
        const In g = duals.g, dg = duals.dg;
        const double rounding = rounding_;
        at_full_width(out.size(), [=](auto /*bytes*/) {
#pragma omp simd
            for (Index j = 0; j < out.size(); ++j) {
                const double cost = costs[j], reduced = reduced_cost(cost, f, {g[j], dg[j]});
                out[j] = cost < infinity ? reduced + rounding * std::abs(cost) : infinity;
            }
        });
    }

    /// A number in [0, 1) that looks random, so that lines with ties do not all pick alike.
    static double scramble(Index i, Index j) {
        const auto mixed = static_cast<std::uint32_t>(i * 0x9e3779b1 + j * 0x85ebca6b);
        return static_cast<std::uint32_t>((mixed ^ (mixed >> 15U)) * 0x2c1b3c6dU) * 0x1p-32;
    }

    void pick(Index i, Span<const std::int64_t> columns, In reduced, double least) {
        constexpr Index hits_per_class = 8, stretch = 128;
        const Index mask = row_picks_.size() - 1;
        const double limit = limit_;
        row_picks_.fill({});
        const auto consider = [&](Index k) {
            const Index j = columns.empty() ? k : columns[k];
            n_tied_ += reduced[k] == least ? 1 : 0;
            const double key = (reduced[k] - limit) * (1 + 1e-6 * scramble(i, j));
            Pick &of_row = row_picks_[j & mask], &of_column = column_picks_[j][i & mask];
            if (key < of_row.key) {
                of_row = {key, static_cast<std::int32_t>(j)};
            }
            if (key < of_column.key) {
                of_column = {key, static_cast<std::int32_t>(i)};
            }
        };
        // Among many ties, a stretch of the row will do as well as all of it.
        const Index enough = hits_per_class * row_picks_.size(), size = reduced.size();
        const Index start =
            n_tied_ > enough ? static_cast<Index>(scramble(i, 1) * static_cast<double>(size)) : 0;
        n_tied_ = 0;
        for (Index done = 0; done < size && n_tied_ <= enough;) {
            const Index first = (start + done) % size,
                        count = std::min({stretch, size - first, size - done});
            const In part = reduced.slice(first, first + count);
            for_each_hit(
                count, [=](Index k) { return part[k] < limit; },
                [&](Index k) { consider(first + k); });
            done += count;
        }
        for (const Pick &found : row_picks_) {
            if (found.key < infinity) {
                add(i, found.partner);
                Pick &of_column = column_picks_[found.partner][i & mask];
                of_column.is_taken = of_column.is_taken || of_column.partner == i;
            }
        }
    }

    void add(Index i, Index j) {
        pairs_.rows.push_back(i);
        pairs_.columns.push_back(j);
    }

    double limit_, rounding_;
    Buffer<Pick> row_picks_; // Their number is a power of two.
    MatrixBuffer<Pick> column_picks_;
    Buffer<> reduced_;
    Pairs pairs_;
    Index n_tied_ = 0; // the pairs that the last row was seen to have at its least reduced cost
};

} // namespace pot_accel::exact
