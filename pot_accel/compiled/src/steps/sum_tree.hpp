// Drawing lines by their violations, without replacement: eq. 10-12 of Abid and Gower.
#pragma once

#include "../base/vectors.hpp"

namespace pot_accel {

/// The odds of a line with the violation `h`.
enum class Rule : std::uint8_t {
    uniform,
    power,   // h^parameter
    softmax, // exp(h / parameter)
    greedy,  // the largest wins
    given,   // the caller has turned the violations into odds
};

/// A binary heap over the odds, whose inner nodes hold sums, or maxima for the greedy rule.
class SumTree {
  public:
    SumTree(Index size, Rule rule, double parameter) : rule_(rule), parameter_(parameter) {
        while (first_leaf_ < size) {
            first_leaf_ *= 2;
        }
        tree_ = Buffer<>(2 * first_leaf_, 0);
        leaves_ = tree_.slice(first_leaf_, first_leaf_ + size);
    }

    Rule rule() const { return rule_; }
    /// Where the violations must be written before each draw.
    Out violations() { return leaves_; }

    /// Draw a line for each of the uniform `draws`, while any has positive odds. Returns how many.
    Index draw(In draws, Span<std::int64_t> lines) {
        turn_into_odds();
        return rule_ == Rule::greedy ? draw_from_heap<true>(draws, lines)
                                     : draw_from_heap<false>(draws, lines);
    }

  private:
    void turn_into_odds() {
        if (rule_ == Rule::uniform) {
            leaves_.fill(1);
        } else if (rule_ == Rule::softmax) {
            const double top = highest(leaves_);
#pragma omp simd
            for (Index k = 0; k < leaves_.size(); ++k) {
                leaves_[k] = fast_exp((leaves_[k] - top) / parameter_);
            }
        } else if (rule_ == Rule::power && parameter_ != 1) {
            const double top = highest(leaves_);
            for (double &leaf : leaves_) {
                leaf = std::pow(leaf / top, parameter_);
            }
        }
    }

    template <bool greedy> Index draw_from_heap(In draws, Span<std::int64_t> lines) {
        const auto combine = [](double x, double y) { return greedy ? larger(x, y) : x + y; };
        const Out tree = tree_;
        for (Index level = first_leaf_ / 2; level > 0; level /= 2) {
#pragma omp simd
            for (Index node = level; node < 2 * level; ++node) {
                tree[node] = combine(tree[2 * node], tree[2 * node + 1]);
            }
        }
        Index count = 0;
        for (; count < draws.size() && tree[1] > 0; ++count) {
            Index node = 1;
            for (double mark = draws[count] * tree[1]; node < first_leaf_;) {
                // Without branches, which could not be predicted.
                const double left = tree[2 * node], right = tree[2 * node + 1];
                const Index turn =
                    greedy ? Index{right > left} : Index{mark >= left} & Index{right > 0};
                mark -= static_cast<double>(turn) * left;
                node = 2 * node + turn;
            }
            lines[count] = node - first_leaf_;
            double value = tree[node] = 0;
            for (; node > 1; node >>= 1) {
                value = tree[node >> 1] = combine(value, tree[node ^ 1]);
            }
        }
        return count;
    }

    Rule rule_;
    double parameter_;
    Index first_leaf_ = 1;
    Buffer<> tree_;
    Out leaves_;
};

} // namespace pot_accel
