// Between NumPy's arrays and the core's types. An array of another dtype, or one that is not
// contiguous, is refused. Only unaligned inputs are copied: Dask delivers such arrays.
#pragma once

#include "../kernels/gibbs.hpp"
#include "../points/distances.hpp"
#include "../points/points.hpp"

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/variant.h>

#include <array>
#include <chrono>
#include <cstring>
#include <thread>
#include <vector>

namespace pot_accel {

namespace nb = nanobind;

/// Whether a format of the buffer protocol describes numbers of the same kind as `T`.
template <class T> bool is_format_of(const char *format) {
    const char *codes = std::is_floating_point_v<T> ? "fd"
                        : std::is_same_v<T, bool>   ? "?"
                        : std::is_signed_v<T>       ? "ilq"
                                                    : "ILQ";
    format += std::strspn(format, "@=<");
    return format[0] != '\0' && format[1] == '\0' && std::strchr(codes, format[0]) != nullptr;
}

/// Make a view with that many axes. The arguments of the call, or `copies`, keep its memory alive.
template <class View, std::size_t... axis>
bool view_of(nb::handle array, View &view, std::index_sequence<axis...> axes,
             nb::detail::cleanup_list *copies) {
    using T = typename View::Element;
    Py_buffer buffer;
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (std::is_const_v<T> ? 0 : PyBUF_WRITABLE);
    if (PyObject_CheckBuffer(array.ptr()) == 0 ||
        PyObject_GetBuffer(array.ptr(), &buffer, flags) != 0) {
        PyErr_Clear();
        return false;
    }
    const bool fits = buffer.ndim == sizeof...(axis) && buffer.itemsize == sizeof(T) &&
                      is_format_of<std::remove_const_t<T>>(buffer.format);
    const bool is_aligned =
        reinterpret_cast<std::uintptr_t>(buffer.buf) % alignof(T) == 0 || buffer.len == 0;
    if (fits && is_aligned) {
        view = View(static_cast<T *>(buffer.buf), buffer.shape[axis]...);
    }
    PyBuffer_Release(&buffer);
    if (!fits || is_aligned || !std::is_const_v<T> || copies == nullptr) {
        return fits && is_aligned;
    }
    PyObject *copy = PyObject_CallMethod(array.ptr(), "copy", nullptr);
    if (copy == nullptr) {
        PyErr_Clear();
        return false;
    }
    copies->append(copy);
    return view_of(copy, view, axes, nullptr);
}

/// Releases the GIL for as long as it lives.
///
/// Before Python 3.14, a daemon thread that asks for the GIL while the interpreter is exiting is
/// ended by unwinding its stack, which aborts the process at the first `noexcept`. Such a thread
/// sleeps here instead, as it does in later versions.
class WithoutGil {
  public:
    WithoutGil() : state_(PyEval_SaveThread()) {}
    WithoutGil(const WithoutGil &) = delete;
    WithoutGil &operator=(const WithoutGil &) = delete;

    ~WithoutGil() noexcept(false) { // NOLINT(bugprone-unsafe-to-allow-exceptions): see above
        SleepIfUnwound guard;
        PyEval_RestoreThread(state_);
        guard.has_returned = true;
    }

  private:
    struct SleepIfUnwound {
        bool has_returned = false;

        ~SleepIfUnwound() {
            while (!has_returned) {
                std::this_thread::sleep_for(std::chrono::hours(1));
            }
        }
    };

    PyThreadState *state_;
};

} // namespace pot_accel

namespace nanobind::detail {

namespace core = pot_accel;

template <class View, std::size_t axes> struct view_caster {
    NB_TYPE_CASTER(View, const_name("numpy.ndarray"))

    bool from_python(handle source, uint32_t /*flags*/, cleanup_list *list) noexcept {
        return core::view_of(source, value, std::make_index_sequence<axes>(), list);
    }
};

template <class T> struct type_caster<core::Span<T>> : view_caster<core::Span<T>, 1> {};
template <class T> struct type_caster<core::Matrix<T>> : view_caster<core::Matrix<T>, 2> {};
template <class T> struct type_caster<core::Stack<T>> : view_caster<core::Stack<T>, 3> {};

/// A small struct that Python passes as a tuple of its fields.
template <class Struct, class... Fields> struct fields_caster {
    NB_TYPE_CASTER(Struct, make_caster<std::tuple<Fields...>>::Name)

    bool from_python(handle source, uint32_t flags, cleanup_list *list) noexcept {
        make_caster<std::tuple<Fields...>> fields;
        if (PyTuple_Check(source.ptr()) == 0 || !fields.from_python(source, flags, list)) {
            return false;
        }
        value = std::apply([](auto... field) { return Struct{field...}; },
                           fields.operator std::tuple<Fields...>());
        return true;
    }
};

template <class T>
struct type_caster<core::Compressed<T>>
    : fields_caster<core::Compressed<T>, core::Span<const std::int64_t>,
                    core::Span<const std::uint32_t>, core::Span<const T>> {};
template <>
struct type_caster<core::Distances> : fields_caster<core::Distances, core::Matrix<const double>,
                                                    core::Matrix<const double>, core::Metric> {};
template <>
struct type_caster<core::Points>
    : fields_caster<core::Points, core::Points::Array, core::In, core::Span<const std::int64_t>> {};
template <>
struct type_caster<core::Potentials>
    : fields_caster<core::Potentials, core::In, core::In, core::In, core::In> {};

template <> struct type_caster<core::Summands> {
    NB_TYPE_CASTER(core::Summands, const_name("list[numpy.ndarray]"))

    bool from_python(handle source, uint32_t /*flags*/, cleanup_list *list) noexcept {
        const Py_ssize_t count = PyList_Check(source.ptr()) ? PyList_Size(source.ptr()) : 0;
        value.resize(static_cast<std::size_t>(count));
        for (Py_ssize_t axis = 0; axis < count; ++axis) {
            if (!core::view_of(PyList_GetItem(source.ptr(), axis), value[axis],
                               std::make_index_sequence<2>(), list)) {
                return false;
            }
        }
        return count > 0;
    }
};

/// A vector that owns its memory is handed over to NumPy.
template <class Vector> struct owner_caster {
    NB_TYPE_CASTER(Vector, const_name("numpy.ndarray"))

    static handle from_cpp(Vector &&vector, rv_policy policy, cleanup_list *list) noexcept {
        using Array = ndarray<numpy, std::remove_reference_t<decltype(vector[0])>, ndim<1>>;
        try {
            auto owned = std::make_unique<Vector>(std::move(vector));
            auto *data = owned->empty() ? nullptr : &(*owned)[0];
            const auto size = static_cast<std::size_t>(owned->size());
            const capsule owner(owned.release(), [](void *pointer) noexcept {
                delete static_cast<Vector *>(pointer);
            });
            return make_caster<Array>::from_cpp(Array(data, {size}, owner), policy, list);
        } catch (const std::exception &) {
            return PyErr_NoMemory();
        }
    }
};

template <class T> struct type_caster<core::Buffer<T>> : owner_caster<core::Buffer<T>> {};
template <class T> struct type_caster<std::vector<T>> : owner_caster<std::vector<T>> {};

} // namespace nanobind::detail
