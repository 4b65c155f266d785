// Square-root-free Cholesky of K + diag(1 / snr), one matrix in each lane. E is a real or complex vector.
//
// With k the pivot of K alone, the inverse pivot is w = snr / (1 + snr k), so zero variance needs no care.
// Rows past the last path are right-hand sides, which the factorisation solves on the way.
#pragma once
#include "../memory.h"

namespace aislam::ISA::by_particle {

template <class T, class E>
class Cholesky {
  using V = Vec<T>;
  static constexpr bool kReal = std::is_same_v<E, V>;

 public:
  // A tile's sums fill about half the registers.
  static constexpr int kWidth = kReal || kRegisters > 16 ? 4 : 2;
  static constexpr int kHeight = kReal ? kRegisters / 12 + 2 : 2;
  static constexpr int kSides = kReal ? 2 : 1;  // rows that one complex right-hand side takes

  const int64_t size;
  const int64_t rows;
  Buffer<V> pivot;   // k
  Buffer<V> shrink;  // 1 / (1 + snr k)
  Buffer<V> weight;  // w

  explicit Cholesky(int64_t size)
      : size(size),
        rows(std::max(size + kSides, padded(size))),
        pivot(size),
        shrink(size),
        weight(padded(size)),
        start_(rows),
        panel_(padded(size) * kWidth) {
    int64_t total = 0;
    for (int64_t i = 0; i < rows; ++i) total += width(i);
    entries_ = Buffer<E>(total);
    start_[0] = entries_.data();
    for (int64_t i = 1; i < rows; ++i) start_[i] = start_[i - 1] + width(i - 1);
    entries_.zero();
    weight.zero();
  }

  INLINE E* operator[](int64_t i) const { return start_[i]; }
  E* const* row_pointers() const { return start_.data(); }

  // Factorises columns [j, j + kWidth), whose entries below the diagonal hold K. The diagonal is one.
  INLINE void factorise(int64_t j, const V* snr) {
    diagonal_tile(j, snr);
    int64_t i = j + kWidth;
    for (; i + kHeight <= rows; i += kHeight) {
      // A last row on its own would have too few sums to keep the arithmetic units busy.
      if (kRegisters > 16 && i + kHeight + 1 == rows) return tile<kHeight + 1>(i, j);
      tile<kHeight>(i, j);
    }
    for (; i + 2 <= rows; i += 2) tile<2>(i, j);
    if (i < rows) tile<1>(i, j);
  }

  // Turns column n of the factor into that of sum_k share_k w_k x_k x_k^H, where x_k is column k of L^-H;
  // with every share one, that is the inverse. Later columns must be done. Returns u^H A u for column u.
  INLINE V invert(int64_t n, V share) {
    constexpr int kAtOnce = kReal ? 4 : 2;
    E* u = &panel_[0];
    E* y = &panel_[size];
    for (int64_t i = n + 1; i < size; ++i) u[i] = start_[i][n];
    int64_t i = n + 1;
    for (; (size - i) % kAtOnce; ++i) multiply<1>(n + 1, i, u, y);
    for (; i < size; i += kAtOnce) multiply<kAtOnce>(n + 1, i, u, y);
    V form{};
    for (i = n + 1; i < size; ++i) {
      form += dot(u[i], y[i]);
      start_[i][n] = y[i] * -weight[n];
    }
    start_[n][n] = E{weight[n] * fma(weight[n], form, share)};
    return form;
  }

 private:
  static int64_t padded(int64_t n) { return round_up(n, kWidth); }
  int64_t width(int64_t i) const { return std::min(padded(i + 1), padded(size)); }

  // It fills the panel too.
  INLINE void diagonal_tile(int64_t j, const V* snr) {
    E sum[kWidth][kWidth];
    V diagonal[kWidth];
    E* row[kWidth];
    E* panel = panel_.data();
    const V* weights = weight.data();
    UNROLL for (int r = 0; r < kWidth; ++r) {
      row[r] = start_[j + r];
      diagonal[r] = splat(T(1));
      UNROLL for (int c = 0; c < r; ++c) sum[r][c] = row[r][j + c];
    }
    for (int64_t k = 0; k < j; ++k, panel += kWidth) {
      E scaled[kWidth];
      const V minus_weight = -weights[k];
      UNROLL for (int r = 0; r < kWidth; ++r) {
        const E entry = row[r][k];
        scaled[r] = conj(entry) * minus_weight;
        panel[r] = scaled[r];
        diagonal[r] = real_madd(entry, scaled[r], diagonal[r]);
        UNROLL for (int c = 0; c < r; ++c) sum[r][c] = madd(entry, scaled[c], sum[r][c]);
      }
    }
    UNROLL for (int c = 0; c < kWidth; ++c) {
      const int64_t n = j + c;
      V own_weight{};
      if (n < size) {
        // An exact pivot is not negative. One that is shows the size of the rounding error, and a pivot
        // below that size would let the error grow without bound.
        const V own_pivot = max(abs(diagonal[c]), splat(kEpsilon<T>));
        const V own_shrink = 1 / fma(snr[n], own_pivot, splat(T(1)));
        own_weight = snr[n] * own_shrink;
        pivot[n] = own_pivot;
        shrink[n] = own_shrink;
        weight[n] = own_weight;
      }
      UNROLL for (int r = c + 1; r < kWidth; ++r) {
        const E scaled = conj(sum[r][c]) * -own_weight;
        row[r][n] = n < size ? sum[r][c] : E{};
        panel[c * kWidth + r] = scaled;
        diagonal[r] = real_madd(sum[r][c], scaled, diagonal[r]);
        UNROLL for (int below = r + 1; below < kWidth; ++below) {
          sum[below][r] = madd(sum[below][c], scaled, sum[below][r]);
        }
      }
    }
  }

  // entry (i, j) -= sum_k entry (i, k) w_k conj(entry (j, k)), for kRows rows and the panel's columns.
  template <int kRows>
  INLINE void tile(int64_t i, int64_t j) {
    E sum[kRows][kWidth];
    E* row[kRows];
    const E* panel = panel_.data();
    const int64_t columns = size - j;
    UNROLL for (int r = 0; r < kRows; ++r) {
      row[r] = start_[i + r];
      UNROLL for (int c = 0; c < kWidth; ++c) sum[r][c] = kRows > 2 || c < columns ? row[r][j + c] : E{};
    }
    for (int64_t k = 0; k < j; ++k, panel += kWidth) {
      UNROLL for (int c = 0; c < kWidth; ++c) {
        UNROLL for (int r = 0; r < kRows; ++r) sum[r][c] = madd(row[r][k], panel[c], sum[r][c]);
      }
    }
    UNROLL for (int c = 0; c < kWidth; ++c) {
      UNROLL for (int r = 0; r < kRows; ++r) {
        UNROLL for (int k = 0; k < c; ++k) sum[r][c] = madd(sum[r][k], panel[k * kWidth + c], sum[r][c]);
      }
    }
    UNROLL for (int r = 0; r < kRows; ++r) {
      UNROLL for (int c = 0; c < kWidth; ++c) row[r][j + c] = sum[r][c];
    }
  }

  // Rows [i, i + kRows) of y = A u, for the Hermitian block A that starts at `first`, and their mirror image.
  template <int kRows>
  INLINE void multiply(int64_t first, int64_t i, const E* u, E* y) const {
    E sum[kRows] = {};
    E own[kRows];
    const E* row[kRows];
    UNROLL for (int r = 0; r < kRows; ++r) {
      row[r] = start_[i + r];
      own[r] = u[i + r];
    }
    for (int64_t k = first; k < i; ++k) {
      E above = y[k];
      UNROLL for (int r = 0; r < kRows; ++r) {
        sum[r] = madd(row[r][k], u[k], sum[r]);
        above = conj_madd(row[r][k], own[r], above);
      }
      y[k] = above;
    }
    UNROLL for (int r = 0; r < kRows; ++r) {
      UNROLL for (int c = 0; c < kRows; ++c) {
        sum[r] = madd(c <= r ? row[r][i + c] : conj(row[c][i + r]), own[c], sum[r]);
      }
      y[i + r] = sum[r];
    }
  }

  Buffer<E*> start_;
  Buffer<E> entries_;  // the lower triangle, row by row
  Buffer<E> panel_;    // [k, kWidth]: -w_k conj(entry (j + c, k))
};

}  // namespace aislam::ISA::by_particle
