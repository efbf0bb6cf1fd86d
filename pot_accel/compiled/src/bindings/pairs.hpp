// All pairs of two collections.
#pragma once

#include "../pairs/bounds.hpp"
#include "../pairs/gromov.hpp"
#include "../small/balanced.hpp"
#include "../small/partial.hpp"
#include "../small/unbalanced.hpp"
#include "common.hpp"

namespace nanobind::detail {

template <>
struct type_caster<core::pairs::Sets>
    : fields_caster<core::pairs::Sets, core::pairs::Members, core::pairs::Members, core::In> {};
template <>
struct type_caster<core::pairs::Ground>
    : fields_caster<core::pairs::Ground, core::Matrix<const double>, core::Matrix<const double>,
                    core::Matrix<const double>, core::Metric> {};
template <>
struct type_caster<core::pairs::Schedule>
    : fields_caster<core::pairs::Schedule, core::pairs::Members, core::pairs::Members,
                    core::Matrix<double>> {};
template <>
struct type_caster<core::pairs::Work>
    : fields_caster<core::pairs::Work, core::pairs::Sets, core::pairs::Sets, core::pairs::Ground,
                    core::pairs::Schedule> {};
template <>
struct type_caster<core::pairs::Spaces>
    : fields_caster<core::pairs::Spaces, core::pairs::Members, core::pairs::Members, core::In,
                    core::In, core::In, core::Matrix<const double>> {};

} // namespace nanobind::detail

namespace pot_accel::bindings {

inline void check(const pairs::Schedule &schedule, Index n, Index m) {
    HAVE_LENGTH(schedule.first.size(), schedule.second);
    HAVE_SHAPE(schedule.first.size(), 2, schedule.values);
    ARE_BELOW(n, schedule.first);
    ARE_BELOW(m, schedule.second);
}

/// The starts and the members are trusted, as they are the same in call after call.
inline pairs::Work checked(const pairs::Work &work) {
    for (const pairs::Sets *sets : {&work.first, &work.second}) {
        require(sets->count() > 0, "A collection must not be empty.");
        HAVE_LENGTH(sets->starts[sets->count()], sets->members, sets->weights);
    }
    const Index axes = work.ground.X.columns();
    require(work.ground.table.rows() > 0 || (axes > 0 && axes % Distances::axes_per_pass == 0 &&
                                             work.ground.Y.columns() == axes),
            "Both sets of points must be padded to the same multiple of AXES_PER_PASS.");
    check(work.schedule, work.first.count(), work.second.count());
    return work;
}

/// A second form of the small solver's function of this name.
template <class Problem, class Parameters>
void bind_entropic_pairs(nb::module_ &m, const char *name) {
    def(m, name, {"parameters", "options", "work"},
        [](Parameters parameters, const small::Options &options, const pairs::Work &work) {
            return pairs::solve_each(checked(work), [&](Matrix<const double> costs, In a, In b) {
                return pairs::solve_entropic<Problem>(costs, a, b, parameters, options);
            });
        });
}

inline void bind_pairs(nb::module_ &m) {
    using namespace pairs;
    using CostMatrix = Matrix<const double>;
    bind_entropic_pairs<small::Balanced, double>(m, "solve_balanced");
    bind_entropic_pairs<small::Unbalanced, small::Penalties>(m, "solve_unbalanced");
    bind_entropic_pairs<small::Partial, double>(m, "solve_partial");
    def(m, "solve_balanced_pairs", {"rtol", "work"}, [](double rtol, const Work &work) {
        return solve_each(checked(work), [=](CostMatrix costs, In a, In b) {
            return if_proved(exact::solve_dense(costs, a, b, infinity), rtol);
        });
    });
    def(m, "solve_unbalanced_pairs", {"rho_a", "rho_b", "rtol", "work"},
        [](double rho_a, double rho_b, double rtol, const Work &work) {
            return solve_each(checked(work), [=](CostMatrix costs, In a, In b) {
                return if_proved(exact::solve_dense_unbalanced(costs, a, b, rho_a, rho_b), rtol);
            });
        });
    def(m, "solve_partial_pairs", {"mass", "rtol", "work"},
        [](double mass, double rtol, const Work &work) {
            return solve_each(checked(work), [=](CostMatrix costs, In a, In b) {
                return if_proved(solve_bordered(costs, a, b, mass), rtol);
            });
        });
    def(m, "bound_pairs", {"work"}, [](const Work &work) {
        LowerBound bound;
        return solve_each(checked(work), [&](CostMatrix costs, In a, In b) {
            const double value = bound(costs, a, b);
            return Values{value, value};
        });
    });
    def(m, "align_pairs", {"first", "second", "tol", "rtol", "budget", "schedule"},
        [](const Spaces &first, const Spaces &second, double tol, double rtol, Index budget,
           const Schedule &schedule) {
            check(schedule, first.count(), second.count());
            return follow(schedule, [&](Index p, Index q) {
                return Alignment(first[p], second[q]).descend(tol, rtol, budget);
            });
        });
}

} // namespace pot_accel::bindings
