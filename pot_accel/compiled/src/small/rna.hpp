// The step of `solvers/rna.py`, with its default options.
#pragma once

#include "../base/vectors.hpp"
#include "../steps/mixing.hpp"
#include "../tuning.hpp"
#include "point.hpp"

namespace pot_accel::small {

/// The last few steps of Sinkhorn's iteration, in a ring, with their Gram matrix.
class Rna {
  public:
    void reset(Index m) {
        changes_.resize(tuning::order, m);
        residuals_.resize(tuning::order, m);
        image_.resize(m);
        weights_.resize(m);
        weighted_.resize(m);
        forget();
    }

    void forget() { count_ = 0; }
    bool is_empty() const { return count_ == 0; }

    /// Begin anew, with these weights of the columns in the residuals' norm.
    void restart(In weights) {
        weights_.copy_from(weights);
        forget();
    }

    /// Remember a point, and write the move that makes the residuals cancel best (eq. 14).
    void extrapolate(const Point &point, Out move) {
        const Index slot = count_ % tuning::order, used = std::min(count_ + 1, tuning::order);
        if (count_++ == 0) {
            image_.copy_from(point.g); // The oldest change gets no weight, but must be finite.
        }
        const Out change = changes_[slot], residual = residuals_[slot];
#pragma omp simd
        for (Index j = 0; j < move.size(); ++j) {
            const double step = point.step[j], image = point.g[j] + step;
            change[j] = image - image_[j];
            image_[j] = image;
            move[j] = residual[j] = step;
            weighted_[j] = weights_[j] * step;
        }
        for (Index k = 0; k < used; ++k) {
            gram_[slot][k] = gram_[k][slot] = dot(weighted_, residuals_[k]);
        }
        mixer_.weigh(gram_, slot, used, tuning::ridge, shares_);
        for (Index k = 0; k < used; ++k) {
            add_multiple(-shares_[k], changes_[k], move);
        }
    }

  private:
    Index count_ = 0;
    MatrixBuffer<> changes_; // of the images: large weights would magnify their own rounding
    MatrixBuffer<> residuals_;
    Buffer<> image_, weights_, weighted_;
    MatrixBuffer<> gram_{tuning::order, tuning::order};
    Buffer<> shares_{tuning::order};
    Mixer mixer_{tuning::order};
};

} // namespace pot_accel::small
