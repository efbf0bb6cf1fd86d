// How a function is bound, and how its arguments are checked.
#pragma once

#include "casters.hpp"

#include <stdexcept>
#include <string>

namespace pot_accel::bindings {

template <class T> using ConstMatrix = Matrix<const T>;
template <template <class> class Of> using EitherPrecision = std::variant<Of<double>, Of<float>>;
using Costs = std::variant<Matrix<const double>, Matrix<const float>, Distances>;
using Indices = Span<const std::int64_t>;

/// Register a function that runs without the GIL, with the names of its arguments.
template <class Scope, std::size_t count, class Function>
void def(Scope &scope, const char *name, const char *const (&arguments)[count], Function function) {
    std::array<const char *, count> names{};
    std::copy_n(arguments, count, names.begin());
    const auto define = [&](auto... each) {
        scope.def(name, function, nb::arg(each)..., nb::call_guard<WithoutGil>());
    };
    std::apply(define, names);
}

/// Register a vector as an attribute. Its array keeps the object alive.
template <class Class, class Vector>
void def_array(nb::class_<Class> &type, const char *name, Vector Class::*member) {
    type.def_prop_ro(
        name,
        [member](Class &self) {
            Vector &vector = self.*member;
            using Array = nb::ndarray<nb::numpy, std::remove_reference_t<decltype(vector[0])>>;
            const auto size = static_cast<std::size_t>(vector.size());
            return Array(size == 0 ? nullptr : &vector[0], {size});
        },
        nb::sig((std::string("def ") + name + "(self) -> numpy.ndarray").c_str()));
}

inline void require(bool condition, const char *message) {
    if (!condition) {
        throw std::invalid_argument(message);
    }
}

[[noreturn]] inline void refuse(const char *names, const std::string &wanted) {
    throw std::invalid_argument(std::string("`") + names + "` must have " + wanted + ".");
}

template <class... Vectors> void require_length(const char *names, Index n, const Vectors &...all) {
    if (((all.size() != n) || ...)) {
        refuse(names, "length " + std::to_string(n));
    }
}

template <class... Matrices>
void require_shape(const char *names, Index n, Index m, const Matrices &...all) {
    if (((all.rows() != n || all.columns() != m) || ...)) {
        refuse(names, "shape (" + std::to_string(n) + ", " + std::to_string(m) + ")");
    }
}

template <class T> void require_below(const char *name, Index size, Span<T> indices) {
    if (!std::all_of(indices.begin(), indices.end(), [=](Index k) { return 0 <= k && k < size; })) {
        refuse(name, "entries in [0, " + std::to_string(size) + ")");
    }
}

// These put the names of the arrays into the message.
#define HAVE_LENGTH(n, ...) require_length(#__VA_ARGS__, n, __VA_ARGS__)
#define HAVE_SHAPE(n, m, ...) require_shape(#__VA_ARGS__, n, m, __VA_ARGS__)
#define ARE_BELOW(size, indices) require_below(#indices, size, indices)

template <class T> void check(const Matrix<T> & /*costs*/) {}

inline void check(const Distances &costs) {
    const Index axes = costs.X.columns();
    require(axes > 0 && axes % Distances::axes_per_pass == 0 && costs.Yt.rows() == axes,
            "Both sets of points must be padded to the same multiple of AXES_PER_PASS.");
}

/// The indices themselves are trusted, as reading them would take as long as a product.
template <class T> void check(const Compressed<T> &K) {
    require(K.rows() >= 0 && K.starts[0] == 0, "Compressed rows must start at 0.");
    HAVE_LENGTH(K.starts[K.rows()], K.indices, K.values);
}

inline void check(const Potentials &potentials, Index n, Index m) {
    HAVE_LENGTH(n, potentials.f, potentials.df);
    HAVE_LENGTH(m, potentials.g, potentials.dg);
}

/// Call `function` with the costs in their own type, once they are found to have this shape.
template <class Function> auto with_costs(const Costs &any, Index n, Index m, Function function) {
    const auto call = [&](const auto &costs) {
        check(costs);
        HAVE_SHAPE(n, m, costs);
        return function(costs);
    };
    return std::visit(call, any);
}

} // namespace pot_accel::bindings
