// Piecewise Chebyshev polynomials for sums over frequency: g(tau) = sum_f x[f] exp(j 2 pi f tau).
//
// Cells sit at fixed multiples of their width and are built when first needed. So frequencies need no grid,
// the cost does not depend on the unambiguous range, and values do not depend on what else was asked for.
//
// Neighbouring particles have similar delays, so a few neighbouring cells serve all the lanes of a look-up.
// A window holds as many cells as a vector has lanes, with cell c in lane c mod W. Windows overlap, so that
// one aligned load and one permutation fetch a term for every lane.
#pragma once
#include "band.h"

namespace aislam::ISA::by_particle {

// Bounds over the lanes of one delay, in sixteenths of a cell.
struct Span {
  int low;
  int high;
  INLINE Span operator-(Span other) const { return {low - other.high, high - other.low}; }
  INLINE int first_cell() const { return (low + 8) >> 4; }
  INLINE int last_cell() const { return (high + 8) >> 4; }
};

// A function's value, and its slope per cell.
template <class E>
struct Sample {
  E value;
  E slope;
};

// E is a complex vector, or a real one where the functions are known to be real.
template <class T, class E>
class Table {
  using V = Vec<T>;
  using Integer = std::conditional_t<kSingle<T>, int32_t, int64_t>;
  static constexpr int W = kLanes<T>;
  static constexpr int N = kTerms<T>;
  static constexpr int kParts = sizeof(E) / sizeof(V);
  static constexpr int kHopBits = W == 16 ? 3 : 1;
  static constexpr int kHop = 1 << kHopBits;  // cells from one window to the next

 public:
  // Whether one window holds every span up to this wide.
  static constexpr bool fits_a_window(int width) { return kHasPermute<T> && width <= 16 * (W - kHop); }

  // The most cells that a table of so many functions may span. Wider spans are summed directly. The
  // unambiguous range of F even bins has pi F / 2 cells, and only those that are built take time or memory.
  static int64_t most_cells(int64_t functions) {
    return std::min<int64_t>(1 << 16, (1 << 26) / (functions * kParts * N * sizeof(T) * (1 + W / kHop)));
  }

  // `inputs` is [pairs, functions]. After it changes, call clear().
  Table(const Band<T>& band, const Folded<T>* inputs, int64_t functions)
      : band_(band), inputs_(inputs), functions_(functions), rows_(functions * kParts * N) {}

  void clear() { std::fill(state_.begin(), state_.end(), kEmpty); }

  // Makes room for a span. What has been built is lost if the table has to move.
  void reserve(Span span) {
    int first = block_of(span.first_cell());
    int end = block_of(span.last_cell()) + 1;
    if (first >= first_ && end <= first_ + blocks()) return;
    const int margin = 1 + (end - first) / 8;
    first -= margin;
    end += margin;
    const int both = std::max(end, first_ + blocks()) - std::min(first, first_);
    if (blocks() && both * W <= 2 * most_cells(functions_)) {
      first = std::min(first, first_);
      end = first + both;
    }
    first_ = first;
    state_.assign(end - first, kEmpty);
    windows_ = Buffer<V>(kHasPermute<T> ? blocks() * (W / kHop) * rows_ : 0);
    cells_ = Buffer<T>(blocks() * W * rows_);
  }

  // Builds what is missing of a reserved span. Unless `narrow`, its look-ups may need more than one window.
  INLINE void cover(Span span, bool narrow) {
    const State wanted = narrow ? kWindows : kCellsToo;
    for (int block = block_of(span.first_cell()); block <= block_of(span.last_cell()); ++block) {
      if (__builtin_expect(state_[block - first_] < wanted, 0)) complete(block, wanted);
    }
  }

  // A copy of the few numbers that a look-up needs, which the compiler can keep in registers.
  class Reader {
   public:
    INLINE explicit Reader(const Table& table)
        : windows_(table.windows_.data()),
          cells_(table.cells_.data()),
          first_cell_(table.first_ * W),
          first_bound_(16 * first_cell_ - 8),
          scale_(splat(table.band_.cells_per_second)) {}

    // kCount look-ups in a table of one function. If kNarrow, each span must fit a window.
    template <bool kNarrow, bool kSlope, int kCount>
    INLINE void read_each(const V* delays, const Span* spans, Sample<E>* out) const {
      Place places[kCount];
      if constexpr (kHasPermute<T>) {
        bool in_windows = true;
        UNROLL for (int c = 0; !kNarrow && c < kCount; ++c) in_windows &= is_in_a_window(spans[c]);
        if (in_windows) {
          UNROLL for (int c = 0; c < kCount; ++c) places[c] = locate(delays[c], spans[c], kParts * N);
          return from_windows<kSlope, kCount>(places, out);
        }
      }
      Offsets offsets[kCount];
      UNROLL for (int c = 0; c < kCount; ++c) {
        places[c] = within_cell(delays[c]);
        offsets[c] = offsets_of(places[c], kParts * N);
      }
      from_cells<kSlope, kCount>(cells_, places, offsets, out);
    }

    // Calls use(function, sample) for each of the table's functions, at one delay.
    template <bool kSlope, class Use>
    INLINE void read_all(V delay, Span span, int64_t functions, Use use) const {
      const int64_t rows = functions * kParts * N;
      if constexpr (kHasPermute<T>) {
        if (is_in_a_window(span)) {
          const Place place = locate(delay, span, rows);
          int64_t k = 0;
          for (; k + 2 <= functions; k += 2) {
            const Place both[] = {place.of_function(k), place.of_function(k + 1)};
            Sample<E> samples[2];
            from_windows<kSlope, 2>(both, samples);
            use(k, samples[0]);
            use(k + 1, samples[1]);
          }
          if (k == functions) return;
          const Place last = place.of_function(k);
          Sample<E> sample;
          from_windows<kSlope, 1>(&last, &sample);
          return use(k, sample);
        }
      }
      const Place place = within_cell(delay);
      const Offsets offsets = offsets_of(place, rows);
      for (int64_t k = 0; k < functions; ++k) {
        Sample<E> sample;
        from_cells<kSlope, 1>(cells_ + k * kParts * N, &place, &offsets, &sample);
        use(k, sample);
      }
    }

   private:
    struct Place {
      V cell;  // in its low bits
      V t;     // from the cell's centre, in cells
      const V* window;
      INLINE Place of_function(int64_t k) const { return {cell, t, window + k * kParts * N}; }
    };

    // Of each lane's cell, among the numbers of all the cells.
    using Offsets = Bits<V>;

    static INLINE bool is_in_a_window(Span span) {
      return span.last_cell() - (span.first_cell() & -kHop) < W;
    }

    INLINE Offsets offsets_of(Place place, int64_t rows) const {
      return ((Bits<V>)place.cell - (Bits<V>)splat(kRounder<T>) - first_cell_) * Integer(rows);
    }

    INLINE Place within_cell(V delay) const {
      const V cell = fma(delay, scale_, splat(kRounder<T>));
      return {cell, fma(delay, scale_, kRounder<T> - cell), nullptr};
    }

    INLINE Place locate(V delay, Span span, int64_t rows) const {
      Place place = within_cell(delay);
      place.window = windows_ + (uint32_t(span.low - first_bound_) >> (4 + kHopBits)) * uint32_t(rows);
      return place;
    }

    template <bool kSlope, int kCount>
    static INLINE void from_windows(const Place* places, Sample<E>* out) {
      horner<kSlope, kCount>(places, out, [&](int c, int row) INLINE_LAMBDA {
        return permute(places[c].window[row], places[c].cell);
      });
    }

    // Gathers a few terms at a time, as Horner's rule comes to them.
    template <bool kSlope, int kCount>
    static INLINE void from_cells(const T* cells, const Place* places, const Offsets* offsets,
                                  Sample<E>* out) {
      Integer stored[kCount][W];
      std::memcpy(stored, offsets, sizeof stored);
      const Integer* in_memory = stored[0];
      asm("" : "+r"(in_memory) : "m"(stored));  // reloading beats extracting lane by lane
      V terms[kCount][kParts][kPiece<T>];
      horner<kSlope, kCount>(places, out, [&](int c, int row) INLINE_LAMBDA {
        V* piece = terms[c][row / N];
        const int within = row % kPiece<T>;
        if (within == kPiece<T> - 1) gather(cells + row - within, in_memory + c * W, piece);
        return piece[within];
      });
    }

    // Several polynomials step by step together, since each step of one waits for the last.
    template <bool kSlope, int kCount, class Fetch>
    static INLINE void horner(const Place* places, Sample<E>* out, Fetch fetch) {
      V value[kCount][kParts];
      V slope[kCount][kParts] = {};
      UNROLL for (int d = N - 1; d >= 0; --d) {
        UNROLL for (int c = 0; c < kCount; ++c) {
          UNROLL for (int part = 0; part < kParts; ++part) {
            const V term = fetch(c, part * N + d);
            if (kSlope && d == N - 2) slope[c][part] = value[c][part];
            if (kSlope && d < N - 2) slope[c][part] = fma(slope[c][part], places[c].t, value[c][part]);
            value[c][part] = d == N - 1 ? term : fma(value[c][part], places[c].t, term);
          }
        }
      }
      UNROLL for (int c = 0; c < kCount; ++c) {
        if constexpr (kParts == 1) {
          out[c] = {value[c][0], slope[c][0]};
        } else {
          out[c] = {{value[c][0], value[c][1]}, {slope[c][0], slope[c][1]}};
        }
      }
    }

    const V* windows_;
    const T* cells_;
    int first_cell_;
    int first_bound_;  // where that cell starts, in a span's units
    V scale_;
  };

 private:
  // Of a block of W cells.
  enum State : char { kEmpty, kWindows, kCellsToo };

  static INLINE int block_of(int cell) { return (cell & -W) / W; }
  int blocks() const { return state_.size(); }

  NOINLINE void complete(int block, State wanted) {
    const int index = block - first_;
    if (!kHasPermute<T> && !own_rows_.size()) own_rows_ = Buffer<V>(rows_);
    V* rows = kHasPermute<T> ? &windows_[index * (W / kHop) * rows_] : own_rows_.data();
    if (state_[index] == kEmpty) {
      build(block, rows);
      if (kHasPermute<T>) share_with_neighbours(index * (W / kHop));
    }
    if (wanted == kCellsToo) from_lanes(rows, rows_, W, &cells_[index * W * rows_], rows_);
    state_[index] = wanted;
  }

  // The windows that start within a block hold its upper lanes, and those that end in it its lower ones.
  void share_with_neighbours(int64_t window) {
    const V* own = &windows_[window * rows_];
    for (int hops = 1; hops < W / kHop; ++hops) {
      const auto upper = lane_numbers<T>() >= T(hops * kHop);
      V* later = &windows_[(window + hops) * rows_];
      for (int64_t row = 0; row < rows_; ++row) later[row] = select(upper, own[row], later[row]);
      if (!window) continue;
      V* earlier = later - (W / kHop) * rows_;
      for (int64_t row = 0; row < rows_; ++row) earlier[row] = select(upper, earlier[row], own[row]);
    }
  }

  // turn[pair] = exp(j 2 pi f tau) at the centres of a block's cells, as that of its middle times that of
  // the lanes about it.
  void turn_to(int block) {
    const int64_t count = band_.pairs.size();
    const double width = 1 / double(band_.cells_per_second);
    if (!turn_.size()) {
      turn_ = Buffer<Complex<V>>(count);
      lane_turn_ = Buffer<Complex<V>>(count);
      const V lanes = lane_numbers<T>() - T(W / 2);
      for (int64_t f = 0; f < count; ++f)
        lane_turn_[f] = phasor(turns_of(Split<T>(band_.pairs[f].frequency * width), lanes));
    }
    const double middle = (block * W + W / 2) * width;
    for (int64_t first = 0; first < count; first += W) {
      const int lanes = std::min<int64_t>(W, count - first);
      T turns[W] = {};
      for (int l = 0; l < lanes; ++l) {
        const double own = band_.pairs[first + l].frequency * middle;
        turns[l] = own - ((own + kRounder<double>)-kRounder<double>);
      }
      const Complex<V> of_middle = phasor(load(turns));
      for (int l = 0; l < lanes; ++l) {
        turn_[first + l] = lane_turn_[first + l] * Complex<V>{splat(of_middle.re[l]), splat(of_middle.im[l])};
      }
    }
  }

  // A block's terms as [functions, parts, N], with a cell in each lane.
  void build(int block, V* out) {
    constexpr int64_t kRun = 64;  // short sums round less
    const int64_t count = band_.pairs.size();
    turn_to(block);
    for (int64_t start = 0; start < count; start += kRun) {
      const int64_t end = std::min(count, start + kRun);
      for (int64_t k = 0; k < functions_; ++k) {
        V* rows = out + k * kParts * N;
        if constexpr (kRegisters > 16) {
          add_terms<0, N, 1>(k, start, end, rows);
        } else {  // four terms of one parity at a time
          add_terms<0, 4, 2>(k, start, end, rows);
          add_terms<1, 4, 2>(k, start, end, rows);
          if constexpr (N > 8) add_terms<8, N / 2 - 4, 2>(k, start, end, rows);
          if constexpr (N > 8) add_terms<9, N / 2 - 4, 2>(k, start, end, rows);
        }
      }
    }
  }

  // Adds the pairs [start, end) to kCount of a function's terms, which lie kStep apart. The first pairs set
  // them.
  template <int kFirst, int kCount, int kStep>
  INLINE void add_terms(int64_t function, int64_t start, int64_t end, V* rows) const {
    E sum[kCount] = {};
    for (int64_t f = start; f < end; ++f) {
      const Complex<V> x_even = converted<V>(inputs_[f * functions_ + function].even);
      const Complex<V> x_odd = converted<V>(inputs_[f * functions_ + function].odd);
      // The pair's value and its derivative in the angle. Terms of each parity are multiples of one.
      const E even = part_of<E>(madd(turn_[f].im, x_odd, x_even * turn_[f].re));
      const E odd = part_of<E>(madd(-turn_[f].im, x_even, x_odd * turn_[f].re));
      UNROLL for (int i = 0; i < kCount; ++i) {
        const int d = kFirst + i * kStep;
        sum[i] = madd(splat(band_.expansion[f * N + d]), d % 2 ? odd : even, sum[i]);
      }
    }
    UNROLL for (int i = 0; i < kCount; ++i) {
      V* term = rows + kFirst + i * kStep;
      term[0] = start ? term[0] + real(sum[i]) : real(sum[i]);
      if constexpr (kParts == 2) term[N] = start ? term[N] + sum[i].im : sum[i].im;
    }
  }

  const Band<T>& band_;
  const Folded<T>* inputs_;
  const int64_t functions_;
  const int64_t rows_;
  int first_ = 0;  // block
  std::vector<State> state_;
  Buffer<V> windows_;   // [windows, rows]
  Buffer<T> cells_;     // [cells, rows], for lanes that are too far apart for a window
  Buffer<V> own_rows_;  // where there are no windows
  Buffer<Complex<V>> turn_;
  Buffer<Complex<V>> lane_turn_;
};

}  // namespace aislam::ISA::by_particle
