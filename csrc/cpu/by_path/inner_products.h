// The product of two matrices whose rows both run along the sum. Samples fill the lanes.
#pragma once
#include "matrix.h"

namespace aislam::ISA::by_path {

// out[i, j] = scale sum_m conj(left[i, m]) right[j, m]
template <class T>
struct InnerProducts {
  Matrix<T> out;
  T scale;
  Matrix<T> left;
  Matrix<T> right;
  int64_t rows;
  int64_t columns;
  int64_t depth;
  bool is_hermitian;  // if so, what lies wholly below the diagonal is left out
};

// A tile's sums and operands fill the registers.
constexpr int kInnerRows = kRegisters > 16 ? 4 : 2;
constexpr int kInnerColumns = kRegisters > 16 ? 3 : 2;

// Adds the terms m in `layer` to a tile from (i, j) on. The first layer sets it.
template <class T, int kRows, int kColumns>
NOINLINE void inner_tile(const InnerProducts<T>& x, int64_t i, int64_t j, Range layer) {
  using V = Vec<T>;
  V straight[kRows][kColumns] = {};
  V crossed[kRows][kColumns] = {};
  const T* left = &x.left(i, layer.first).re;
  const T* right = &x.right(j, layer.first).re;
  const int64_t left_stride = 2 * x.left.stride;
  const int64_t right_stride = 2 * x.right.stride;
  for_vectors<T>(layer.size(), [&](int64_t at, int count) INLINE_LAMBDA {
    V b[kColumns];
    UNROLL for (int c = 0; c < kColumns; ++c) b[c] = load_first(right + c * right_stride + at, count);
    UNROLL for (int r = 0; r < kRows; ++r) {
      const V a = load_first(left + r * left_stride + at, count);
      UNROLL for (int c = 0; c < kColumns; ++c) {
        straight[r][c] = fma(a, b[c], straight[r][c]);
        crossed[r][c] = fma(a, swap_parts(b[c]), crossed[r][c]);
      }
    }
  });
  UNROLL for (int r = 0; r < kRows; ++r) {
    UNROLL for (int c = 0; c < kColumns; ++c) {
      const Complex<T> sum = sum_products(straight[r][c], crossed[r][c]) * x.scale;
      Complex<T>& entry = x.out(i + r, j + c);
      entry = layer.first ? entry + sum : sum;
    }
  }
}

// Some columns of kRows rows, in tiles that narrow at the end.
template <class T, int kRows, int kColumns = kInnerColumns>
INLINE void inner_columns(const InnerProducts<T>& x, int64_t i, Range columns, Range layer) {
  int64_t j = columns.first;
  for (; j + kColumns <= columns.end; j += kColumns) inner_tile<T, kRows, kColumns>(x, i, j, layer);
  if constexpr (kColumns > 1) inner_columns<T, kRows, kColumns - 1>(x, i, {j, columns.end}, layer);
}

template <class T, int kRows = kInnerRows>
INLINE void inner_rows(const InnerProducts<T>& x, Range rows, Range layer) {
  int64_t i = rows.first;
  for (; i + kRows <= rows.end; i += kRows) {
    inner_columns<T, kRows>(x, i, {x.is_hermitian ? i : 0, x.columns}, layer);
  }
  if constexpr (kRows > 1) inner_rows<T, kRows / 2>(x, {i, rows.end}, layer);
}

// The result has the same bits however many threads there are.
template <class T>
void inner_products(const InnerProducts<T>& x, int most_threads) {
  constexpr int64_t kDepth = kLayer * kPairs<T>;
  const double operations = (x.is_hermitian ? 1.0 : 2.0) * x.rows * x.columns * divide_up(x.depth, kPairs<T>);
  const int threads = threads_for(operations, std::min<int64_t>(most_threads, divide_up(x.rows, kInnerRows)));
  in_parallel(threads, [&](int thread) {
    for (int64_t first = 0; first < x.depth; first += kDepth) {
      const Range layer = {first, std::min(x.depth, first + kDepth)};
      for (int64_t i = thread * kInnerRows; i < x.rows; i += threads * kInnerRows) {
        inner_rows(x, {i, std::min(x.rows, i + kInnerRows)}, layer);
      }
    }
  });
  // The factorisation works on whole vectors, so what lies beside the diagonal must be a number too.
  for (int64_t i = 0; x.is_hermitian && i < x.rows; ++i) {
    for (int64_t j = i / kBand * kBand; j < i; ++j) x.out(i, j) = conj(x.out(j, i));
  }
}

}  // namespace aislam::ISA::by_path
