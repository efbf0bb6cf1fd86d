// The weights of one side of a small problem.
#pragma once

#include "solver.hpp"

namespace pot_accel::small {

/// The positive weights at mass one, with their places among the caller's points.
struct Marginal {
    Buffer<> weights, logs;
    Buffer<Index> support;
    double mass = 0;
    bool is_whole = false; // whether no weight is zero

    Index size() const { return weights.size(); }
    double entropy() const { return -dot(weights, logs); }

    /// Returns false if they are invalid, or so uneven as to need the general engine's floor.
    bool load(In given) {
        constexpr double lightest = 1e-60;
        support.resize(given.size());
        Index count = 0;
        bool is_valid = true;
        for (Index k = 0; k < given.size(); ++k) {
            support[count] = k;
            count += given[k] > 0 ? 1 : 0;
            is_valid = is_valid && given[k] >= 0;
        }
        mass = sum(given);
        is_whole = count == given.size();
        support.resize(count);
        weights.resize(count);
        logs.resize(count);
        for (Index k = 0; k < count; ++k) {
            weights[k] = given[support[k]] / mass;
            is_valid = is_valid && weights[k] >= lightest;
        }
        take_logs(weights, logs);
        return is_valid && count > 0;
    }

    /// Take a warm start's potential on the support, less a constant. Returns false if it is wild.
    bool gather(In potential, Buffer<> &out) const {
        out.resize(size());
        bool is_tame = true;
        for (Index k = 0; k < size(); ++k) {
            out[k] = potential[support[k]] - potential[support[0]];
            is_tame = is_tame && std::abs(out[k]) <= sharpest;
        }
        return is_tame;
    }

    /// Write a potential plus a constant for all points: -inf at those of zero weight.
    void scatter(In potential, double shift, Out out) const {
        out.fill(-infinity);
        for (Index k = 0; k < size(); ++k) {
            out[support[k]] = potential[k] + shift;
        }
    }
};

} // namespace pot_accel::small
