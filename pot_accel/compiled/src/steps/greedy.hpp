// Updates of single rows and columns, chosen by their violation (Abid and Gower).
//
// Rows and columns share one numbering of *lines*, rows first.
#pragma once

#include "../tuning.hpp"
#include "sum_tree.hpp"

namespace pot_accel {

/// The state of every line. Its mass is its scaling times its sum.
struct Lines {
    In weights;
    Out scalings, sums;
};

/// Eq. 6, for every line.
inline void write_violations(const Lines &lines, Out out) {
    const auto excess = [&](Index k) {
        return lines.scalings[k] * lines.sums[k] / lines.weights[k] - 1;
    };
    Index n_far = 0;
#pragma omp simd reduction(+ : n_far)
    for (Index k = 0; k < out.size(); ++k) {
        const double z = excess(k);
        out[k] = lines.weights[k] * z * z * (0.5 - z * (1.0 / 3 - z * (0.25 - z * 0.2)));
        n_far += std::abs(z) < tuning::violation_series_below ? 0 : 1;
    }
    if (n_far == 0) {
        return;
    }
#pragma omp simd
    for (Index k = 0; k < out.size(); ++k) {
        const double z = excess(k), near_value = out[k];
        const double far_value = lines.weights[k] * (z - fast_log(larger(1e-300, 1 + z)));
        out[k] = std::abs(z) < tuning::violation_series_below ? near_value : far_value;
    }
}

template <class T> void add_row(Matrix<const T> K, Index i, double factor, Out out) {
    add_multiple(factor, K[i], out);
}

inline void add_row(const Compressed<double> &K, Index i, double factor, Out out) {
    const auto columns = K.columns_of(i);
    const In row = K[i];
#pragma GCC unroll 4
    for (Index k = 0; k < row.size(); ++k) {
        out[columns[k]] += factor * row[k];
    }
}

/// Balance a line, and update the other side's sums (section 4.1).
template <class Kernel>
void balance_line(const Kernel &rows, const Kernel &columns, const Lines &lines, Index line) {
    constexpr double trusted = 1e-4; // of its weight: a smaller running sum may be mostly rounding
    constexpr double largest_factor = 1e8; // for one update, so that an empty line cannot overflow

    const Index n = rows.rows();
    const bool is_row = line < n;
    const auto other_side = [&](Out all) { return is_row ? all.from(n) : all.first(n); };
    const auto add_line = [&](double factor, Out out) {
        add_row(is_row ? rows : columns, is_row ? line : line - n, factor, out);
    };
    double &scaling = lines.scalings[line], &sum = lines.sums[line];
    if (!(scaling * sum > trusted * lines.weights[line])) {
        Buffer<> entries(other_side(lines.sums).size(), 0);
        add_line(1, entries);
        sum = dot(entries, other_side(lines.scalings));
    }
    const double balanced = smaller(largest_factor * scaling, lines.weights[line] / sum);
    add_line(balanced - scaling, other_side(lines.sums));
    scaling = balanced;
}

/// Make up to one update for each of the uniform `draws`, in blocks that share their violations.
/// `columns` is the transpose of the kernel `rows`. Given odds serve for one block.
///
/// Returns how many were made, and whether it stopped because a scaling passed its maximum.
template <class Kernel>
std::pair<Index, bool> run_blocks(const Kernel &rows, const Kernel &columns, const Lines &lines,
                                  In max_scalings, SumTree &tree, Index block_size, In draws) {
    Buffer<std::int64_t> block(block_size);
    Index done = 0;
    while (done < draws.size()) {
        if (tree.rule() != Rule::given && tree.rule() != Rule::uniform) {
            write_violations(lines, tree.violations());
        }
        const Index count =
            tree.draw(draws.slice(done, std::min(done + block_size, draws.size())), block);
        for (const Index line : block.first(count)) {
            balance_line(rows, columns, lines, line);
            ++done;
            if (lines.scalings[line] > max_scalings[line]) {
                return {done, true};
            }
        }
        if (count == 0 || tree.rule() == Rule::given) {
            break;
        }
    }
    return {done, false};
}

} // namespace pot_accel
