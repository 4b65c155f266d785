// Scratch arrays, and transposition.
#pragma once
#include <memory>

#include "numbers.h"

namespace aislam::ISA {

// About how much longer a pass over so many bytes takes than it would in a core's own cache.
inline double slowdown(double bytes) { return bytes < (1 << 20) ? 1 : 3; }

// Uninitialised storage, aligned for vectors.
template <class E>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(int64_t size) : size_(size) {
    if (!size) return;
    bytes_.reset(new char[size * sizeof(E) + kBytes - 1]);
    data_ = reinterpret_cast<E*>(round_up(reinterpret_cast<intptr_t>(bytes_.get()), kBytes));
  }
  INLINE E& operator[](int64_t i) const { return data_[i]; }
  INLINE E* data() const { return data_; }
  int64_t size() const { return size_; }
  void zero() {
    if (size_) std::memset(static_cast<void*>(data_), 0, size_ * sizeof(E));
  }

 private:
  std::unique_ptr<char[]> bytes_;
  E* data_ = nullptr;
  int64_t size_ = 0;
};

// to[j * to_stride + i] = from[i * from_stride + j], for i < rows and j < columns.
template <class T>
NOINLINE void transpose(const T* from, int64_t from_stride, int64_t rows, int64_t columns, T* to,
                        int64_t to_stride) {
  constexpr int W = kLanes<T>;
  if (columns < kPiece<T>) {
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t j = 0; j < columns; ++j) {
        std::memcpy(to + j * to_stride + i, from + i * from_stride + j, sizeof(T));
      }
    }
    return;
  }
  for (int64_t i = 0; i < rows; i += W) {
    const int count = std::min<int64_t>(W, rows - i);
    int64_t offset[W];
    for (int l = 0; l < W; ++l) offset[l] = (i + std::min(l, count - 1)) * from_stride;
    for (int64_t next = 0; next < columns; next += kPiece<T>) {
      const int64_t j = std::min(next, columns - kPiece<T>);  // the last piece overlaps the one before
      Vec<T> piece[kPiece<T>];
      gather(from + j, offset, piece);
      UNROLL for (int k = 0; k < kPiece<T>; ++k) {
        T* row = to + (j + k) * to_stride + i;
        count == W ? store(row, piece[k]) : store_first(row, piece[k], count);
      }
    }
  }
}

// A complex float moves as one double.
inline void transpose(const Complex<float>* from, int64_t from_stride, int64_t rows, int64_t columns,
                      Complex<float>* to, int64_t to_stride) {
  transpose(reinterpret_cast<const double*>(from), from_stride, rows, columns, reinterpret_cast<double*>(to),
            to_stride);
}

inline void transpose(const Complex<double>* from, int64_t from_stride, int64_t rows, int64_t columns,
                      Complex<double>* to, int64_t to_stride) {
  constexpr int64_t kBand = 8;
  for (int64_t first = 0; first < rows; first += kBand) {
    for (int64_t j = 0; j < columns; ++j) {
      for (int64_t i = first; i < std::min(rows, first + kBand); ++i) {
        to[j * to_stride + i] = from[i * from_stride + j];
      }
    }
  }
}

// to[k][l] = from[l * stride + k]: `count` rows become lanes. Spare lanes repeat the last row.
template <class T>
void to_lanes(const T* from, int64_t stride, int count, int64_t width, Vec<T>* to) {
  transpose(from, stride, count, width, reinterpret_cast<T*>(to), kLanes<T>);
  if (count == kLanes<T>) return;
  const auto spare = lane_numbers<T>() >= T(count);
  for (int64_t k = 0; k < width; ++k) to[k] = select(spare, splat(from[(count - 1) * stride + k]), to[k]);
}

// The reverse, for the first `count` lanes.
template <class T>
void from_lanes(const Vec<T>* from, int64_t width, int count, T* to, int64_t stride) {
  transpose(reinterpret_cast<const T*>(from), kLanes<T>, width, count, to, stride);
}

}  // namespace aislam::ISA
