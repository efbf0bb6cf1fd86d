// Passes over the costs. A pair's logit is `g[j] - gamma * cost`, with `gamma = 1 / reg`.
//
// `Costs` is a `Matrix` of either precision, or `Distances`.
#pragma once

#include "../base/vectors.hpp"

namespace pot_accel {

/// For numbers or packs. Every loop must round a logit in the same way, as it may be huge.
template <class T> inline T logit(T potential, double gamma, T cost) {
    return potential - gamma * cost;
}

struct Survey {
    bool invalid = false;   // some cost is NaN or -inf
    bool forbidden = false; // some cost is +inf
};

template <class T> Survey survey(Matrix<const T> costs) {
    Survey found;
    for (Index i = 0; i < costs.rows(); ++i) {
        if (std::isfinite(dot(costs[i], costs[i]))) {
            continue;
        }
        Index invalid = 0, forbidden = 0;
#pragma omp simd reduction(+ : invalid, forbidden)
        for (Index j = 0; j < costs.columns(); ++j) {
            const double cost = costs[i][j];
            invalid += cost > -infinity ? 0 : 1;
            forbidden += cost == infinity ? 1 : 0;
        }
        found = {found.invalid || invalid > 0, found.forbidden || forbidden > 0};
    }
    return found;
}

/// Write one row's logits, and return the largest.
template <class T> double write_logits(Span<T> costs, double gamma, In g, Out logits) {
    constexpr Index width = lanes<double>;
    const auto write_pack = [&](Index j) {
        const Pack<double> pack = logit(load<double>(g, j), gamma, load<double>(costs, j));
        store(logits, j, pack);
        return pack;
    };
    Pack<double> tops = Pack<double>{} - infinity;
    Index j = 0;
    for (; j + 4 * width <= g.size(); j += 4 * width) {
        const Pack<double> first = larger(write_pack(j), write_pack(j + width));
        const Pack<double> second = larger(write_pack(j + 2 * width), write_pack(j + 3 * width));
        tops = larger(larger(first, second), tops);
    }
    for (; j + width <= g.size(); j += width) {
        tops = larger(write_pack(j), tops);
    }
    double top = largest_lane<double>(tops);
    for (; j < g.size(); ++j) {
        logits[j] = logit<double>(g[j], gamma, costs[j]);
        top = larger(logits[j], top);
    }
    return top;
}

/// Write each row's largest logit.
template <class Costs> void row_tops(const Costs &costs, double gamma, In g, Out top) {
    Buffer<> logits(g.size());
    for (Index i = 0; i < top.size(); ++i) {
        top[i] = write_logits(costs[i], gamma, g, logits);
    }
}

/// Raise `top[j]` to the largest `f[i] - gamma * cost` of its column.
template <class Costs> void column_tops(const Costs &costs, double gamma, In f, Out top) {
    for (Index i = 0; i < f.size(); ++i) {
        const auto row = costs[i];
        const double potential = f[i];
#pragma omp simd
        for (Index j = 0; j < top.size(); ++j) {
            top[j] = larger(logit<double>(potential, gamma, row[j]), top[j]);
        }
    }
}

/// Write each row's largest logit to `top`, and `exp(logit - top)` to `K`.
template <class Costs, class T>
void fill_kernel(const Costs &costs, double gamma, In g, Out top, Matrix<T> K) {
    Buffer<> logits(g.size());
    for (Index i = 0; i < top.size(); ++i) {
        top[i] = write_logits(costs[i], gamma, g, logits);
        exponentiate(logits, top[i], K[i]);
    }
}

/// Which entries of a kernel matter: those above `exp(-depth) * min(1, b[j] / a[i])`.
struct Cutoff {
    double depth;
    In log_a, log_b;
};

/// Where `select_entries` writes them.
template <class T> struct Selection {
    Span<std::int64_t> counts; // for each row
    Span<std::uint32_t> indices;
    Span<T> values;
};

/// Call `visit(j)` for each `j < count` for which `test(j)` holds. The tests of a word's worth of
/// indices vectorise, and only the few hits branch.
template <class Test, class Visit> inline void for_each_hit(Index count, Test test, Visit visit) {
    constexpr Index word_bits = 64;
    for (Index base = 0; base < count; base += word_bits) {
        const Index width = std::min(word_bits, count - base);
        std::uint64_t hits = 0;
#pragma omp simd reduction(| : hits)
        for (Index bit = 0; bit < width; ++bit) {
            hits |= std::uint64_t{test(base + bit)} << bit;
        }
        for (; hits != 0; hits &= hits - 1) {
            visit(base + __builtin_ctzll(hits));
        }
    }
}

/// Like `fill_kernel`, for the entries that matter. `columns` are the numbers of the costs' own.
///
/// Starts at the row `first`, and stops when another row might not fit. Returns the row reached
/// and the number of entries written.
template <class Costs, class T>
std::pair<Index, Index> select_entries(const Costs &costs, Span<const std::int64_t> columns,
                                       Index first, double gamma, In g, const Cutoff &cutoff,
                                       Out top, Selection<T> out) {
    Buffer<> buffer(g.size());
    const In logits = buffer, log_b = cutoff.log_b;
    Index size = 0, i = first;
    for (; i < top.size() && size + g.size() <= out.values.size(); ++i) {
        const double peak = write_logits(costs[i], gamma, g, buffer);
        const double cut = peak - cutoff.depth, light_cut = cut - cutoff.log_a[i];
        const Index start = size;
        for_each_hit(
            g.size(), [=](Index j) { return logits[j] >= smaller(cut, light_cut + log_b[j]); },
            [&](Index j) {
                out.indices[size] = static_cast<std::uint32_t>(columns[j]);
                out.values[size++] = static_cast<T>(logits[j] - peak);
            });
        top[i] = peak;
        out.counts[i] = size - start;
    }
    exponentiate(out.values, 0, out.values.first(size));
    return {i, size};
}

/// The potentials `f + df` and `g + dg`. Adding the small parts would round them away.
struct Potentials {
    In f, g, df, dg;
};

/// Write a row of a plan as `Rounded` holds it, with its sum, and add it to the column sums.
/// Returns its linear cost.
template <class Rounded, class Cost, class T>
double record_row(Out entries, Span<Cost> costs, Span<T> row, double &mass, Out columns) {
#pragma omp simd
    for (Index j = 0; j < entries.size(); ++j) {
        const double entry = static_cast<Rounded>(entries[j]);
        row[j] = static_cast<T>(entry);
        entries[j] = entry;
        columns[j] += entry;
    }
    mass = sum(entries);
    return sum_of(entries.size(), [=](auto at) { // A forbidden pair has no mass.
        return at(entries) * (at(entries) > 0 ? at(costs) : at(entries));
    });
}

/// Write the plan of some potentials and its row sums, add to its column sums, and return its
/// linear cost. The sums are those of the entries as `Rounded` holds them.
///
/// A `plan` of one row is overwritten by each row in turn.
template <class Rounded, class Costs, class T>
double measure(const Costs &costs, double gamma, const Potentials &at, Matrix<T> plan, Out rows,
               Out columns) {
    const In g = at.g, dg = at.dg;
    Buffer<> entries(g.size());
    double linear = 0;
    for (Index i = 0; i < rows.size(); ++i) {
        const auto row_costs = costs[i];
        const double f = at.f[i];
#pragma omp simd
        for (Index j = 0; j < g.size(); ++j) {
            entries[j] = (logit<double>(g[j], gamma, row_costs[j]) + f) + dg[j];
        }
        exponentiate(entries, -at.df[i], entries);
        linear += record_row<Rounded>(entries, row_costs, plan.of_problem(i), rows[i], columns);
    }
    return linear;
}

} // namespace pot_accel
