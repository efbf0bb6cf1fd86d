// Views of contiguous arrays, and the two types that own one.
//
// As with a pointer, a view is read-only if its elements are `const`: `In` is, and `Out` is not.
#pragma once

#include <algorithm>
#include <cassert>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <memory>
#include <type_traits>
#include <utility>

namespace pot_accel {

using Index = std::ptrdiff_t;

inline constexpr double infinity = std::numeric_limits<double>::infinity();
inline constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();
inline constexpr double epsilon = std::numeric_limits<double>::epsilon();

/// A view of a vector.
template <class T> class Span {
  public:
    using Element = T;

    Span() = default;
    Span(T *data, Index size) : data_(data), size_(size) {}
    /// A view that may write also serves for reading.
    template <class Mutable, class = std::enable_if_t<std::is_same_v<const Mutable, T>>>
    Span(const Span<Mutable> &other) : Span(other.begin(), other.size()) {}

    Index size() const { return size_; }
    bool empty() const { return size_ == 0; }
    T *begin() const { return data_; }
    T *end() const { return data_ + size_; }

    T &operator[](Index k) const {
        assert(0 <= k && k < size_);
        return data_[k];
    }
    Span slice(Index start, Index stop) const {
        assert(0 <= start && start <= stop && stop <= size_);
        return {data_ + start, stop - start};
    }
    Span first(Index count) const { return slice(0, count); }
    Span from(Index start) const { return slice(start, size_); }

    void fill(std::remove_const_t<T> value) const { std::fill(begin(), end(), value); }
    void copy_from(Span<const T> other) const {
        assert(other.size() == size_);
        std::copy(other.begin(), other.end(), begin());
    }

  private:
    T *data_ = nullptr;
    Index size_ = 0;
};

using In = Span<const double>;
using Out = Span<double>;

/// A view of a matrix in row-major order.
template <class T> class Matrix {
  public:
    using Element = T;

    Matrix() = default;
    Matrix(T *data, Index rows, Index columns) : data_(data), rows_(rows), columns_(columns) {}
    template <class Mutable, class = std::enable_if_t<std::is_same_v<const Mutable, T>>>
    Matrix(const Matrix<Mutable> &other)
        : Matrix(other.flat().begin(), other.rows(), other.columns()) {}

    Index rows() const { return rows_; }
    Index columns() const { return columns_; }
    Span<T> flat() const { return {data_, rows_ * columns_}; }

    Span<T> operator[](Index i) const {
        assert(0 <= i && i < rows_);
        return {data_ + i * columns_, columns_};
    }
    /// Row `k`, or the only row: what problem `k` of a batch gets from an input that all may share.
    Span<T> of_problem(Index k) const { return (*this)[rows_ == 1 ? 0 : k]; }

  private:
    T *data_ = nullptr;
    Index rows_ = 0, columns_ = 0;
};

/// A view of several matrices of one shape.
template <class T> class Stack {
  public:
    using Element = T;

    Stack() = default;
    Stack(T *data, Index count, Index rows, Index columns)
        : data_(data), count_(count), rows_(rows), columns_(columns) {}

    Index count() const { return count_; }
    Index rows() const { return rows_; }
    Index columns() const { return columns_; }

    Matrix<T> operator[](Index k) const {
        assert(0 <= k && k < count_);
        return {data_ + k * rows_ * columns_, rows_, columns_};
    }
    Matrix<T> of_problem(Index k) const { return (*this)[count_ == 1 ? 0 : k]; }

  private:
    T *data_ = nullptr;
    Index count_ = 0, rows_ = 0, columns_ = 0;
};

/// A view of compressed rows. Row `i` has the entries from `starts[i]` to `starts[i + 1]`.
template <class T> struct Compressed {
    Span<const std::int64_t> starts;
    Span<const std::uint32_t> indices;
    Span<const T> values;

    Index rows() const { return starts.size() - 1; }
    Span<const std::uint32_t> columns_of(Index i) const {
        return indices.slice(starts[i], starts[i + 1]);
    }
    Span<const T> operator[](Index i) const { return values.slice(starts[i], starts[i + 1]); }
};

/// A vector that owns its memory. Unlike `std::vector`, it spends no time on initialising that.
///
/// It is a view for reading, and gives a view for writing unless it is `const`.
template <class T = double> class Buffer : public Span<const T> {
    using View = Span<const T>;

  public:
    Buffer() = default;
    explicit Buffer(Index size) { resize(size); }
    Buffer(Index size, T value) : Buffer(size) { fill(value); }
    explicit Buffer(View values) : Buffer(values.size()) { copy_from(values); }
    Buffer(Buffer &&other) noexcept { *this = std::move(other); }

    /// The other is left empty, and not as a view of memory that it no longer owns.
    Buffer &operator=(Buffer &&other) noexcept {
        View::operator=(std::exchange<View>(other, {}));
        memory_ = std::move(other.memory_);
        capacity_ = std::exchange(other.capacity_, 0);
        return *this;
    }

    /// The entries are kept only if no more memory is needed.
    void resize(Index size) {
        if (size > capacity_ || !memory_) {
            memory_.reset(new T[size + padding]);
            capacity_ = size;
        }
        // It starts on a cache line, so that no wide load straddles two.
        const auto to_next_line = -reinterpret_cast<std::uintptr_t>(memory_.get()) % cache_line;
        View::operator=({memory_.get() + to_next_line / sizeof(T), size});
    }

    using View::begin, View::end, View::operator[], View::slice, View::first, View::from;
    Span<T> span() { return {const_cast<T *>(View::begin()), View::size()}; }
    operator Span<T>() { return span(); }
    T *begin() { return span().begin(); }
    T *end() { return span().end(); }
    T &operator[](Index k) { return span()[k]; }
    Span<T> slice(Index start, Index stop) { return span().slice(start, stop); }
    Span<T> first(Index count) { return span().first(count); }
    Span<T> from(Index start) { return span().from(start); }
    void fill(T value) { span().fill(value); }
    void copy_from(View other) { span().copy_from(other); }

  private:
    static constexpr std::size_t cache_line = 64;
    static constexpr Index padding = cache_line / sizeof(T) - 1;

    std::unique_ptr<T[]> memory_;
    Index capacity_ = 0;
};

/// The same for a matrix.
template <class T = double> class MatrixBuffer : public Matrix<const T> {
    using View = Matrix<const T>;

  public:
    MatrixBuffer() = default;
    MatrixBuffer(Index rows, Index columns) { resize(rows, columns); }
    MatrixBuffer(MatrixBuffer &&other) noexcept { *this = std::move(other); }

    MatrixBuffer &operator=(MatrixBuffer &&other) noexcept {
        View::operator=(std::exchange<View>(other, {}));
        entries_ = std::move(other.entries_);
        return *this;
    }

    void resize(Index rows, Index columns) {
        entries_.resize(rows * columns);
        View::operator=({entries_.begin(), rows, columns});
    }

    using View::flat, View::operator[];
    operator Matrix<T>() { return {entries_.begin(), View::rows(), View::columns()}; }
    Span<T> flat() { return entries_; }
    Span<T> operator[](Index i) { return Matrix<T>(*this)[i]; }

  private:
    Buffer<T> entries_;
};

} // namespace pot_accel
