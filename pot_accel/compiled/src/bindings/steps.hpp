// The inner steps of methods and problems that are otherwise in Python.
#pragma once

#include "../steps/greedy.hpp"
#include "../steps/level.hpp"
#include "../steps/mixing.hpp"
#include "common.hpp"

namespace pot_accel::bindings {

template <class Kernel> void bind_run_blocks(nb::module_ &m) {
    def(m, "run_blocks",
        {"rows", "columns", "weights", "scalings", "sums", "max_scalings", "tree", "block_size",
         "draws"},
        [](Kernel rows, Kernel columns, In weights, Out scalings, Out sums, In max_scalings,
           SumTree &tree, Index block_size, In draws) {
            check(rows);
            check(columns);
            HAVE_LENGTH(rows.rows() + columns.rows(), weights, scalings, sums, max_scalings,
                        tree.violations());
            require(block_size > 0, "`block_size` must be positive.");
            return run_blocks(rows, columns, {weights, scalings, sums}, max_scalings, tree,
                              block_size, draws);
        });
}

inline void bind_steps(nb::module_ &m) {
    def(m, "mixing_weights", {"gram", "newest", "count", "ridge", "out"},
        [](Matrix<const double> gram, Index newest, Index count, double ridge, Out out) {
            HAVE_SHAPE(out.size(), out.size(), gram);
            require(0 <= newest && newest < count && count <= out.size(),
                    "`newest` and `count` must lie within `gram`.");
            Mixer(count).weigh(gram, newest, count, ridge, out);
        });
    def(m, "slack_of", {"bounds"}, slack_of);
    def(m, "find_level", {"bounds", "fills", "slack"}, [](In bounds, In fills, double slack) {
        HAVE_LENGTH(bounds.size(), fills);
        require(!fills.empty(), "There must be a row.");
        return find_level(bounds, fills, slack);
    });

    nb::enum_<Rule>(m, "Rule")
        .value("uniform", Rule::uniform)
        .value("power", Rule::power)
        .value("softmax", Rule::softmax)
        .value("greedy", Rule::greedy)
        .value("given", Rule::given);
    nb::class_<SumTree> tree(m, "SumTree");
    tree.def(nb::init<Index, Rule, double>(), nb::arg("size"), nb::arg("rule"),
             nb::arg("parameter"));
    def(tree, "enter", {"violations"}, [](SumTree &self, In violations) {
        HAVE_LENGTH(self.violations().size(), violations);
        self.violations().copy_from(violations);
    });
    def(tree, "draw", {"draws"}, [](SumTree &self, In draws) {
        Buffer<std::int64_t> lines(draws.size());
        lines.resize(self.draw(draws, lines));
        return lines;
    });
    def(m, "violations", {"weights", "scalings", "sums"}, [](In weights, Out scalings, Out sums) {
        HAVE_LENGTH(weights.size(), scalings, sums);
        Buffer<> out(weights.size());
        write_violations({weights, scalings, sums}, out);
        return out;
    });
    bind_run_blocks<Matrix<const double>>(m);
    bind_run_blocks<Matrix<const float>>(m);
    bind_run_blocks<Compressed<double>>(m);
}

} // namespace pot_accel::bindings
