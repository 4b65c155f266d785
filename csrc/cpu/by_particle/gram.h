// The factors of the Gram matrix below its diagonal: K_ij = rho(delay_i - delay_j) times each array's
// overlap.
#pragma once
#include "cholesky.h"
#include "paths.h"

namespace aislam::ISA::by_particle {

template <class T, class E>
class Gram {
  using V = Vec<T>;
  using Pulse = Table<T, E>;
  static constexpr bool kReal = std::is_same_v<E, V>;
  static constexpr int kWidth = Cholesky<T, E>::kWidth;
  static constexpr int kHeight = Cholesky<T, E>::kHeight;

 public:
  // Rows that `overlap` reads.
  static int64_t rows_read(int64_t paths) { return paths + std::max(kWidth, kHeight); }

  Gram(const Model<T>& model, const Paths<T, E>& paths, int64_t count)
      : band_(model.band), paths_(paths), R(count), pulse_(band_, band_.power.data(), 1) {}

  // Readies the pulse's table for the paths that have been loaded.
  void cover() {
    reach_ = kBeyond;
    if (R == 1 || !paths_.has_spans) return;
    const Span gaps = paths_.all - paths_.all;
    const int cells = (gaps.high - gaps.low) / 16;
    if (cells > 2 * Pulse::most_cells(1)) return;
    reach_ = Pulse::fits_a_window(2 * paths_.widest) ? kNarrow : kWide;
    pulse_.reserve(gaps);
    if (cells < R * R * kLanes<T> / 2) return pulse_.cover(gaps, reach_ == kNarrow);
    for (int64_t j = 0; j < R; ++j) {  // there are fewer pairs than blocks of cells
      for (int64_t i = j + 1; i < R; ++i) pulse_.cover(paths_.span[i] - paths_.span[j], reach_ == kNarrow);
    }
  }

  // Calls use(i, j, rho) for the columns j in [first, first + kWidth), and each i > j. If kFused is not zero,
  // it is the length of the first array, and rho's value is multiplied by that array's overlap on the way.
  template <bool kSlope, int kFused, class Use>
  INLINE void autocorrelate(int64_t first, Use use) const {
    for (int64_t j = first; j < std::min(R - 1, first + kWidth); j += 2) {
      if (reach_ == kNarrow) two_columns<kNarrow, kSlope, kFused>(j, use);
      if (reach_ == kWide) two_columns<kWide, kSlope, kFused>(j, use);
      if (reach_ == kBeyond) two_columns<kBeyond, kSlope, kFused>(j, use);
    }
  }

  // Calls use(i, j, sum_a conj(response_ia) response_ja) for the same entries.
  template <class Use>
  INLINE void overlap(const Array<T>& array, int64_t first, Use use) const {
    const int64_t count = R;
    const int64_t stride = paths_.stride;
    const int64_t length = array.length;
    const E* columns = paths_.responses(first) + array.offset;
    for (int64_t i = first + 1; i < count; i += kHeight) {
      const E* rows = paths_.responses(i) + array.offset;
      E sum[kHeight][kWidth] = {};
      for (int64_t a = 0; a < length; ++a) {
        UNROLL for (int c = 0; c < kWidth; ++c) {
          UNROLL for (int r = 0; r < kHeight; ++r) {
            sum[r][c] = conj_madd(rows[r * stride + a], columns[c * stride + a], sum[r][c]);
          }
        }
      }
      UNROLL for (int r = 0; r < kHeight; ++r) {
        UNROLL for (int c = 0; c < kWidth; ++c) {
          if (i + r < count && first + c < i + r) use(i + r, first + c, sum[r][c]);
        }
      }
    }
  }

 private:
  // How far apart the lanes' delays are: within a window, within the table, or further.
  enum Reach { kNarrow, kWide, kBeyond };

  template <Reach kReach, bool kSlope, int kFused, class Use>
  NOINLINE void two_columns(int64_t j, Use use) const {
    const typename Pulse::Reader table(pulse_);
    const V* delay = paths_.delay.data();
    const Span* span = paths_.span.data();
    const E* responses = paths_.responses(0);
    const int64_t stride = paths_.stride;
    const int64_t count = R;
    const V own_delay[] = {delay[j], delay[j + 1]};
    const Span own_span[] = {span[j], span[j + 1]};
    E own_response[2][kFused + 1];
    UNROLL for (int c = 0; c < 2; ++c) {
      UNROLL for (int a = 0; a < kFused; ++a) own_response[c][a] = responses[(j + c) * stride + a];
    }

    auto tile = [&](int64_t i, auto rows, auto columns) INLINE_LAMBDA {
      constexpr int kColumns = columns;
      constexpr int kCount = rows * kColumns;
      V gaps[kCount];
      Span spans[kCount];
      Sample<E> rho[kCount];
      UNROLL for (int e = 0; e < kCount; ++e) {
        gaps[e] = delay[i + e / kColumns] - own_delay[e % kColumns];
        if constexpr (kReach == kBeyond) {
          rho[e] = summed(gaps[e]);
        } else {
          spans[e] = span[i + e / kColumns] - own_span[e % kColumns];
        }
      }
      if constexpr (kReach != kBeyond)
        table.template read_each<kReach == kNarrow, kSlope, kCount>(gaps, spans, rho);
      UNROLL for (int e = 0; kFused && e < kCount; ++e) {
        const E* row = responses + (i + e / kColumns) * stride;
        E array = conj(row[0]) * own_response[e % kColumns][0];
        UNROLL for (int a = 1; a < kFused; ++a) array =
            conj_madd(row[a], own_response[e % kColumns][a], array);
        rho[e].value = rho[e].value * array;
      }
      UNROLL for (int e = 0; e < kCount; ++e) use(i + e / kColumns, j + e % kColumns, rho[e]);
    };
    constexpr std::integral_constant<int, 1> one;
    constexpr std::integral_constant<int, 2> two;
    tile(j + 1, one, one);
    int64_t i = j + 2;
    if constexpr (kReal && kReach == kNarrow && kRegisters > 16) {
      for (; i + 2 <= count; i += 2) tile(i, two, two);
    }
    for (; i < count; ++i) tile(i, one, two);
  }

  // rho as a sum over the band.
  NOINLINE Sample<E> summed(V gap) const {
    Complex<V> value{};
    Complex<V> slope{};
    for (size_t f = 0; f < band_.pairs.size(); ++f) {
      const Complex<V> turn = phasor(turns_of(band_.pairs[f].rate, gap));
      const V even = splat(band_.power[f].even.re);
      const V odd = splat(band_.power[f].odd.im);
      value += Complex<V>{even * turn.re, odd * turn.im};
      slope += Complex<V>{-even * turn.im, odd * turn.re} * splat(band_.pairs[f].angular);
    }
    return {part_of<E>(value), part_of<E>(slope)};
  }

  const Band<T>& band_;
  const Paths<T, E>& paths_;
  const int64_t R;
  Pulse pulse_;
  Reach reach_ = kBeyond;
};

}  // namespace aislam::ISA::by_particle
