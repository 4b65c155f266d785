// Piecewise polynomials for sums over frequency: g(tau) = sum_f x[f] exp(j 2 pi f tau).
//
// Cells sit at fixed multiples of their width and are built when first needed. So frequencies need no grid,
// the cost does not depend on the unambiguous range, and values do not depend on what else was asked for.
#pragma once
#include "model.h"

namespace aislam::ISA {

// Bounds over the lanes of one delay, in sixteenths of a cell.
struct Span {
  int low, high;
  Span operator-(Span other) const { return {low - other.high, high - other.low}; }
  int first_cell() const { return (low + 8) >> 4; }
  int last_cell() const { return (high + 8) >> 4; }
};

constexpr int kMostCells = 8192;  // about 5,000 over the bandwidth; wider spans are summed directly

// exp(j 2 pi f tau), with the whole turns removed before rounding can touch the rest.
template <class T>
INLINE Complex<Vec<T>> rotation(double frequency, Vec<T> delay) {
  const Vec<T> high = splat(T(frequency)), low = splat(T(frequency - T(frequency)));
  return phasor(fma(delay, low, fma(delay, high, -round(delay * high))));
}

// kParts is 2 for complex functions, or 1 where they are known to be real.
template <class T, int kParts>
class Table {
  using V = Vec<T>;
  using Integer = std::conditional_t<kSingle<T>, int32_t, int64_t>;
  static constexpr int W = kLanes<T>, N = kTerms<T>;

 public:
  using Value = std::conditional_t<kParts == 1, V, Complex<V>>;

  // `inputs` is [functions, F]. After it changes, call clear().
  Table(const Model<T>& model, const Complex<T>* inputs, int64_t functions)
      : model_(model),
        inputs_(inputs),
        functions_(functions),
        rows_(functions * kParts * N),
        turn_(model.bins) {}

  void clear() { count_ = 0; }

  void cover(Span span) {
    int first = span.first_cell() & -W, end = (span.last_cell() + W) & -W;
    if (count_ && first >= first_ && end <= first_ + count_) return;
    if (std::max(end, first_ + count_) - std::min(first, first_) > 4 * kMostCells) clear();
    if (count_) first = std::min(first, first_), end = std::max(end, first_ + count_);
    const int64_t stride = end - first + W;  // a window may start at the last cell
    Buffer<T> by_term(rows_ * stride), by_cell(rows_ * (end - first));
    for (int64_t row = 0; row < rows_; ++row) {
      if (count_) std::copy_n(&by_term_[row * stride_], count_, &by_term[row * stride + first_ - first]);
      std::fill_n(&by_term[row * stride + end - first], W, T(0));
    }
    for (int cell = first; cell < end; cell += W) {
      if (!count_ || cell < first_ || cell >= first_ + count_) build(cell, &by_term[cell - first], stride);
    }
    by_term_ = std::move(by_term), by_cell_ = std::move(by_cell);
    first_ = first, count_ = end - first, stride_ = stride, transposed_ = false;
  }

  // A copy of the few numbers that a look-up needs, which the compiler can keep in registers.
  struct Reader {
    Table* table;
    const T* by_term;
    int64_t stride;
    int first;
    V scale;

    // Calls use(function, value, slope) for each function; the slope is per cell. `span` must be covered.
    template <bool kSlope, class Use>
    INLINE void read(V delay, Span span, int64_t functions, Use use) const {
      if constexpr (kHasPermute<T>) {
        // Neighbouring particles have similar delays: one load holds a term of every cell that they need.
        if (__builtin_expect(span.last_cell() - span.first_cell() < W, 1)) {
          V index;
          const V t = locate(delay, span.first_cell(), index);
          const T* window = by_term + (span.first_cell() - first);
          for (int64_t k = 0; k < functions; ++k) {
            evaluate<kSlope>(t, k, use, [&](int64_t row, V* terms) {
              UNROLL for (int d = 0; d < N; ++d) terms[d] = permute(load(window + (row + d) * stride), index);
            });
          }
          return;
        }
      }
      V index;
      const V t = locate(delay, first, index);
      const Bits<V> offsets =
          ((Bits<V>)index - (Bits<V>)splat(kRounder<T>)) * Integer(functions * kParts * N);
      Integer offset[W];
      std::memcpy(offset, &offsets, sizeof offset);
      const Integer* in_memory = offset;
      asm("" : "+r"(in_memory) : "m"(offset));  // reloading beats extracting lane by lane
      const T* cells = table->by_cell();
      for (int64_t k = 0; k < functions; ++k) {
        evaluate<kSlope>(t, k, use, [&](int64_t row, V* terms) {
          UNROLL for (int d = 0; d < N; d += kPiece<T>) gather(cells + row + d, in_memory, terms + d);
        });
      }
    }

    // Returns the place within the cell, and leaves (cell - origin) in the low bits of `index`.
    INLINE V locate(V delay, int origin, V& index) const {
      const V rounder = (V)((Bits<V>)splat(kRounder<T>) - origin);
      index = fma(delay, scale, rounder);
      return fma(delay, scale, rounder - index);
    }
  };

  INLINE Reader reader() { return {this, by_term_.data(), stride_, first_, splat(model_.cells_per_second)}; }

 private:
  template <bool kSlope, class Use, class Fetch>
  static INLINE void evaluate(V t, int64_t function, Use use, Fetch fetch) {
    V value[kParts], slope[kParts] = {};
    UNROLL for (int part = 0; part < kParts; ++part) {
      V terms[N];
      fetch((function * kParts + part) * N, terms);
      value[part] = terms[N - 1];
      UNROLL for (int d = N - 2; d >= 0; --d) {
        if constexpr (kSlope) slope[part] = d == N - 2 ? value[part] : fma(slope[part], t, value[part]);
        value[part] = fma(value[part], t, terms[d]);
      }
    }
    if constexpr (kParts == 1) {
      use(function, value[0], slope[0]);
    } else {
      use(function, Value{value[0], value[1]}, Value{slope[0], slope[1]});
    }
  }

  INLINE const T* by_cell() {
    if (__builtin_expect(!transposed_, 0)) transpose();
    return by_cell_.data();
  }

  __attribute__((noinline)) void transpose() {
    for (int64_t cell = 0; cell < count_; ++cell) {
      for (int64_t row = 0; row < rows_; ++row) by_cell_[cell * rows_ + row] = by_term_[row * stride_ + cell];
    }
    transposed_ = true;
  }

  // The W cells from `cell` on, one in each lane.
  void build(int cell, T* out, int64_t stride) {
    const int64_t bins = model_.bins;
    V lane;
    for (int l = 0; l < W; ++l) lane[l] = l - W / 2;
    const double width = 1 / double(model_.cells_per_second);
    for (int64_t f = 0; f < bins; ++f) {
      const double step = model_.frequency[f] * width, turns = step * (cell + W / 2);
      turn_[f] = phasor(fma(lane, splat(T(step)), splat(T(turns - __builtin_rint(turns)))));
    }
    constexpr int kAtOnce = kSingle<T> ? (kRegisters > 16 ? 8 : 4) : (kRegisters > 16 ? 14 : 2);
    for (int64_t k = 0; k < functions_; ++k) {
      for (int from = 0; from < N; from += kAtOnce) {
        Complex<V> total[kAtOnce] = {};
        for (int64_t start = 0; start < bins; start += 128) {  // short sums round less
          Complex<V> sum[kAtOnce] = {};
          for (int64_t f = start; f < std::min(bins, start + 128); ++f) {
            const Complex<T> x = inputs_[k * bins + f];
            const Complex<V> even = turn_[f] * Complex<V>{splat(x.re), splat(x.im)},
                             odd = {-even.im, even.re};
            UNROLL for (int d = 0; d < kAtOnce; ++d) {
              sum[d] = madd(splat(model_.expansion[f * N + from + d]), d % 2 ? odd : even, sum[d]);
            }
          }
          UNROLL for (int d = 0; d < kAtOnce; ++d) total[d] = total[d] + sum[d];
        }
        UNROLL for (int d = 0; d < kAtOnce; ++d) {
          T* row = out + (k * kParts * N + from + d) * stride;
          std::memcpy(row, &total[d].re, sizeof(V));
          if constexpr (kParts == 2) std::memcpy(row + N * stride, &total[d].im, sizeof(V));
        }
      }
    }
  }

  const Model<T>& model_;
  const Complex<T>* inputs_;
  int64_t functions_, rows_, stride_ = 0;
  int first_ = 0, count_ = 0;
  bool transposed_ = false;
  Buffer<Complex<V>> turn_;
  Buffer<T> by_term_, by_cell_;  // [rows, cells] for windows and [cells, rows] for gathers
};

}  // namespace aislam::ISA
