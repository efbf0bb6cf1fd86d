// The steps of conditional gradient. `quadratic/conditional_gradient.py` has the loop and notation.
#pragma once

#include "../exact/sequence.hpp"

namespace pot_accel::quadratic {

/// A vertex, with its entries grouped by rows.
class SparseRows {
  public:
    struct Entry {
        Index column;
        double mass;
    };

    explicit SparseRows(Index n) : starts_(n + 2, 0) {}

    SparseRows(Index n, const exact::Vertex &vertex) : SparseRows(n) {
        entries_.resize(static_cast<Index>(vertex.rows.size()));
        for (const Index i : vertex.rows) {
            ++starts_[i + 2];
        }
        std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
        for (std::size_t k = 0; k < vertex.rows.size(); ++k) {
            entries_[starts_[vertex.rows[k] + 1]++] = {vertex.columns[k], vertex.masses[k]};
        }
    }

    Span<const Entry> operator[](Index i) const {
        return entries_.slice(starts_[i], starts_[i + 1]);
    }

    /// Call `visit(entry of the matrix, mass)` at each of its entries.
    template <class T, class Visit> void for_each(Matrix<T> matrix, Visit visit) const {
        for (Index i = 0; i < matrix.rows(); ++i) {
            for (const Entry &entry : (*this)[i]) {
                visit(matrix[i][entry.column], entry.mass);
            }
        }
    }

    double dot(Matrix<const double> matrix) const {
        double total = 0;
        for_each(matrix, [&](double entry, double mass) { total += mass * entry; });
        return total;
    }

  private:
    Buffer<Index> starts_;
    Buffer<Entry> entries_;
};

/// The map `A(G) = weight * sum over k of first[k]' G second[k]`.
struct Curvature {
    Stack<const double> first, second;
    double weight;
};

/// The loss is `<L0, G> + <A(G), G> / 2`, and its gradient `L = L0 + A(G)`.
class Descent {
  public:
    /// From a plan `G` with the given `<L0, G>` and `<L, G>`.
    Descent(In a, In b, double linear, double along_gradient)
        : n_(a.size()), solver_(a, b), vertex_(n_), earlier_(n_), change_(b.size(), 0),
          at_plan_{linear, along_gradient} {}

    Index rows() const { return n_; }
    Index columns() const { return change_.size(); }
    double loss() const { return (at_plan_.linear + at_plan_.gradient) / 2; }
    exact::Vertex &found() { return found_; }

    /// Find the best vertex for the gradient. If `x` and `y` are not empty, that is a negative
    /// multiple of `x y'`. Returns the Frank-Wolfe gap of the plan, or zero if rounding explains
    /// it.
    ///
    /// Among ties it takes the vertex that shares the least with the last one. The loss mostly
    /// curves down on the way there, and staying would end the descent at a saddle point.
    double choose_vertex(Matrix<double> gradient, Matrix<const double> plan, In x, In y) {
        constexpr double nudge = 256 * epsilon; // of the gradient: just above its rounding
        std::vector<double> saved;
        saved.reserve(static_cast<std::size_t>(n_ + columns()));
        vertex_.for_each(gradient, [&](double &cost, double /*mass*/) { saved.push_back(cost); });
        const double size = largest_size({saved.data(), static_cast<Index>(saved.size())});
        vertex_.for_each(gradient, [&](double &cost, double /*mass*/) { cost += nudge * size; });
        found_ = x.empty() ? solver_.solve(gradient) : solver_.solve_by_sorting(gradient, x, y);
        auto next = saved.begin();
        vertex_.for_each(gradient, [&](double &cost, double /*mass*/) { cost = *next++; });
        earlier_ = std::exchange(vertex_, SparseRows(n_, found_));

        double rounding = 0;
        vertex_.for_each(gradient, [&](double cost, double mass) {
            rounding += 2 * nudge * mass * larger(std::abs(cost), size);
        });
        const double gap = dot(gradient.flat(), plan.flat()) - vertex_.dot(gradient);
        return gap <= rounding ? 0 : gap;
    }

    /// Write `X` and `Y` with `X' Y = A(vertex - earlier vertex)`, and return how many rows they
    /// have: one for each row of the vertex that has changed, and each term of `A`.
    Index write_change(const Curvature &A, Matrix<double> X, Matrix<double> Y) {
        Index count = 0;
        for (Index term = 0; term < A.first.count(); ++term) {
            for (Index i = 0; i < n_; ++i) {
                if (write_row_change(i, A.second[term], A.weight, Y[count])) {
                    X[count++].copy_from(A.first[term][i]);
                }
            }
        }
        return count;
    }

    /// Move the plan and its gradient to the lowest point on the way to the vertex, whose own
    /// gradient is `at_vertex`. Returns the share of the way that it went.
    double move(Matrix<const double> linear, Matrix<const double> at_vertex,
                Matrix<double> gradient, Matrix<double> plan) {
        const Products end{vertex_.dot(linear), vertex_.dot(at_vertex)};
        const double slope = vertex_.dot(gradient) - at_plan_.gradient;
        const double fall = (end.linear + end.gradient) / 2 - loss(), curvature = fall - slope;
        const double t = curvature > 0 ? std::clamp(-slope / (2 * curvature), 0.0, 1.0)
                                       : static_cast<double>(fall < 0);
        if (t == 1) {
            at_plan_ = end;
            gradient.flat().copy_from(at_vertex.flat());
            plan.flat().fill(0);
        } else if (t > 0) {
            const double reached = loss() + t * (slope + t * curvature);
            at_plan_.linear += t * (end.linear - at_plan_.linear);
            at_plan_.gradient = 2 * reached - at_plan_.linear;
            for (Index i = 0; i < n_; ++i) {
                scale(gradient[i], 1 - t);
                add_multiple(t, at_vertex[i], gradient[i]);
                scale(plan[i], 1 - t);
            }
        }
        vertex_.for_each(plan, [=](double &entry, double mass) { entry += t * mass; });
        return t;
    }

  private:
    /// The inner products of a plan with `L0`, and with its own gradient.
    struct Products {
        double linear, gradient;
    };

    /// Write a row of `weight * (vertex - earlier vertex) E`, unless that is zero.
    bool write_row_change(Index i, Matrix<const double> E, double weight, Out out) {
        for (const auto &entry : vertex_[i]) {
            change_[entry.column] += entry.mass;
        }
        for (const auto &entry : earlier_[i]) {
            change_[entry.column] -= entry.mass;
        }
        bool has_changed = false;
        for (const SparseRows *rows : {&vertex_, &earlier_}) {
            for (const auto &entry : (*rows)[i]) {
                if (const double change = std::exchange(change_[entry.column], 0); change != 0) {
                    if (!std::exchange(has_changed, true)) {
                        out.fill(0);
                    }
                    add_multiple(weight * change, E[entry.column], out);
                }
            }
        }
        return has_changed;
    }

    Index n_;
    exact::Sequence solver_;
    exact::Vertex found_;
    SparseRows vertex_, earlier_;
    Buffer<> change_; // of one row; zero between uses
    Products at_plan_;
};

} // namespace pot_accel::quadratic
