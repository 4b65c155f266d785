// One vector of particles: their paths, loaded from memory or traced, and each path's response on each array.
// The line of sight goes last.
#pragma once
#include "../geometry.h"
#include "model.h"
#include "table.h"

namespace aislam::ISA::by_particle {

// Consecutive particles, counted over all items. Spare lanes repeat the last one.
struct Group {
  int64_t first;
  int lanes;
  int64_t particle(int lane) const { return first + std::min(lane, lanes - 1); }
};

// E is the type of a response: a real or a complex vector.
template <class T, class E>
class Paths {
  using V = Vec<T>;
  static constexpr int W = kLanes<T>;
  static constexpr bool kReal = std::is_same_v<E, V>;

 public:
  // `rows` is R, or more where tiles read past the last path.
  Paths(const Problem& p, const Model<T>& model, int64_t rows)
      : delay(p.paths),
        snr(p.paths),
        energy(p.paths),
        span(p.paths),
        tracer(p),
        stride(model.width | 1),
        p(p),
        model(model),
        R(p.paths),
        variances_(R),
        responses_(rows * stride) {
    responses_.zero();
    for (int k = 0; k < p.axis_count; ++k) {
      const Axis& axis = p.axes[k];
      arguments_[k] = Buffer<V>(R * axis.width());
      if (axis.is_given()) normalisers_[k] = Buffer<V>(R);
      if (k && !axis.is_given()) rates_[k] = Buffer<V>(axis.length * axis.dims);
    }
  }

  Group group;
  Bits<V> good;  // lanes whose input is legal; the others hold harmless numbers
  V noise;       // eta
  V amplitude;   // |z| / sqrt(eta)
  V root_snr;    // model.gain / sqrt(eta)
  Buffer<V> delay;
  Buffer<V> snr;     // variance |h|^2 / eta
  Buffer<V> energy;  // |h|^2 / model.gain^2

  bool has_spans;  // whether the delays are small enough to be counted in cells
  Buffer<Span> span;
  Span all;    // of every path
  int widest;  // of the spans

  Tracer<T> tracer;      // idle unless the problem is traced
  const int64_t stride;  // from one path's responses to the next's

  // The caller's index of the path in slot n.
  INLINE int64_t source(int64_t n) const { return n + 1 < R ? n + 1 : 0; }
  // [model.width], of unit norm on each axis
  INLINE E* responses(int64_t n) const { return &responses_[n * stride]; }
  // [d] on axis k
  INLINE const V* coordinates(int k, int64_t n) const {
    return &arguments_[k][source(n) * p.axes[k].width()];
  }
  // [d] of an element of axis k
  INLINE const V* rates(int k, int64_t element) const { return &rates_[k][element * p.axes[k].dims]; }
  // What a given response was multiplied by.
  INLINE V normaliser(int k, int64_t n) const { return normalisers_[k][n]; }

  // exp(j 2 pi rates . coordinates)
  INLINE Complex<V> wave(int k, int64_t n, int64_t element) const {
    const V* own = coordinates(k, n);
    V turns = own[0] * rates(k, element)[0];
    for (int64_t d = 1; d < p.axes[k].dims; ++d) turns = fma(own[d], rates(k, element)[d], turns);
    return phasor(turns);
  }

  // `length` is |z| for each lane.
  NOINLINE void load_paths(Group particles, const double* length) {
    group = particles;
    to_lanes(as<T>(p.noise) + group.first, 1, group.lanes, 1, &noise);
    T amplitudes[W];
    T roots[W];
    for (int l = 0; l < W; ++l) {
      const double scale = 1 / std::sqrt(double(noise[l]));
      amplitudes[l] = length[l] * scale;
      roots[l] = model.gain * scale;
    }
    amplitude = load(amplitudes);
    root_snr = load(roots);
    if (p.is_traced()) {
      tracer.load(group.first, group.lanes);
      tracer.trace({arguments_[0].data(), variances_.data(), arguments_[1].data(), arguments_[2].data()});
    } else {
      to_lanes(as<T>(p.variances) + group.first * R, R, group.lanes, R, variances_.data());
      for (int k = 0; k < p.axis_count; ++k) fetch_paths(k);
    }
    validate();
    bound();
  }

  NOINLINE void steering() {
    for (int k = 1; k < p.axis_count; ++k) {
      const Array<T>& array = model.arrays[k - 1];
      if (array.axis->is_given()) {
        if constexpr (!kReal) take_given(k, array);
        continue;
      }
      load_rates(k, array);
      if (array.axis->dims == 1) plane_wave<1>(k, array);
      if (array.axis->dims == 2) plane_wave<2>(k, array);
      if (array.axis->dims == 3) plane_wave<3>(k, array);
    }
  }

  // Calls use(set, lanes) for each set of paths that some of the group's lanes share.
  template <class Use>
  INLINE void for_sets(Use use) const {
    const int64_t last = group.particle(W) / p.sharing;
    for (int64_t set = group.first / p.sharing; set <= last; ++set) {
      const T begin = std::max<int64_t>(0, set * p.sharing - group.first);
      const T end = set == last ? W : (set + 1) * p.sharing - group.first;
      use(set, (lane_numbers<T>() >= begin) & (lane_numbers<T>() < end));
    }
  }

  // Asks for the n-th part of the next group's input, so that it arrives behind the arithmetic.
  INLINE void prefetch(int64_t n) const {
    if (p.is_traced()) return;
    const Address offset = ((group.first + W) * R + n * W) * sizeof(T);
    __builtin_prefetch(as<T>(p.variances + offset), 0, 2);
    for (int k = 0; p.sharing == 1 && k < p.axis_count; ++k) {
      const int64_t width = p.axes[k].width();
      for (int64_t d = 0; d < width; ++d)
        __builtin_prefetch(as<T>(p.axes[k].paths + offset * width + d * kBytes), 0, 2);
    }
  }

 private:
  void fetch_paths(int k) const {
    const int64_t width = arguments_[k].size();
    const T* sets = as<T>(p.axes[k].paths);
    V* to = arguments_[k].data();
    if (p.sharing == 1) return to_lanes(sets + group.first * width, width, group.lanes, width, to);
    for_sets([&](int64_t set, Bits<V> lanes) {
      for (int64_t i = 0; i < width; ++i) to[i] = select(lanes, splat(sets[set * width + i]), to[i]);
    });
  }

  // max |x| in each lane. As integers, the bits of infinity and NaN are above those of every finite number.
  static INLINE V largest_size(const Buffer<V>& values) {
    Bits<V> most{};
    for (int64_t i = 0; i < values.size(); ++i) {
      const Bits<V> bits = (Bits<V>)abs(values[i]);
      most = bits > most ? bits : most;
    }
    return (V)most;
  }

  // Zero times x is NaN unless x is finite.
  NOINLINE void validate() {
    V poison = noise * 0 + amplitude * amplitude * 0;
    std::fill_n(energy.data(), R, splat(T(1)));
    for (int k = 0; k < p.axis_count; ++k) {
      if (p.axes[k].is_given()) {
        measure_given(k);
        continue;
      }
      const double reach = k ? model.arrays[k - 1].elements->reach : model.band.cells_per_second;
      poison += largest_size(arguments_[k]) * T(4 * reach) * 0;  // nor may its phases overflow
    }
    V least_variance{};
    for (int64_t n = 0; n < R; ++n) {
      const V variance = variances_[source(n)];
      least_variance = select(variance < least_variance, variance, least_variance);
      delay[n] = arguments_[0][source(n)];
      snr[n] = variance * energy[n] * root_snr * root_snr;
    }
    poison += largest_size(snr) * 0;
    good = (poison == 0) & (least_variance >= 0) & (noise > 0);
    if (largest(select(good, V{}, splat(T(1)))) != 0) make_harmless();
  }

  void measure_given(int k) {
    const int64_t width = p.axes[k].width();
    for (int64_t n = 0; n < R; ++n) {
      const V* parts = coordinates(k, n);
      Complex<V> squares{};
      for (int64_t i = 0; i < width; i += 2) squares += Complex<V>{norm(parts[i]), norm(parts[i + 1])};
      const V own = squares.re + squares.im;
      energy[n] *= own;
      normalisers_[k][n] = select(own > 0, 1 / sqrt(own), V{});
    }
  }

  NOINLINE void make_harmless() {
    auto clear = [&](Buffer<V>& values) {
      for (int64_t i = 0; i < values.size(); ++i) values[i] = select(good, values[i], V{});
    };
    for (Buffer<V>* values : {&delay, &snr, &energy}) clear(*values);
    for (int k = 0; k < p.axis_count; ++k) {
      clear(arguments_[k]);
      clear(normalisers_[k]);
    }
    noise = select(good, noise, splat(T(1)));
    amplitude = select(good, amplitude, V{});
    root_snr = select(good, root_snr, V{});
  }

  // Finds the spans, for a vector of paths at a time.
  NOINLINE void bound() {
    // Past this limit rounding could move a delay out of its span, and a look-up out of the table.
    constexpr T limit = kSingle<T> ? 1 << 21 : 1 << 29;
    const T scale = 16 * model.band.cells_per_second;
    all = {INT32_MAX, INT32_MIN};
    widest = 0;
    has_spans = false;
    for (int64_t first = 0; first < R; first += W) {
      const int count = std::min<int64_t>(W, R - first);
      V of_particle[W];
      to_lanes(reinterpret_cast<const T*>(&delay[first]), W, count, W, of_particle);
      V low = of_particle[0];
      V high = low;
      UNROLL for (int l = 1; l < W; ++l) {
        low = select(of_particle[l] < low, of_particle[l], low);
        high = max(of_particle[l], high);
      }
      low = round(low * scale) - 2;
      high = round(high * scale) + 2;
      if (!(smallest(low) > -limit && largest(high) < limit)) return;
      for (int l = 0; l < count; ++l) span[first + l] = {int(low[l]), int(high[l])};
      all = {std::min(all.low, int(smallest(low))), std::max(all.high, int(largest(high)))};
      widest = std::max(widest, int(largest(high - low)));
    }
    has_spans = true;
  }

  void load_rates(int k, const Array<T>& array) {
    const bool per_item = array.axis->per_item;
    const int64_t first_item = per_item ? group.first / p.particles : 0;
    const int64_t last_item = per_item ? group.particle(W) / p.particles : 0;
    if (first_item == last_item && first_item == rates_item_[k]) return;
    rates_item_[k] = first_item == last_item ? first_item : -1;
    for (int l = 0; l < W; ++l) {
      const double* own = array.elements->rates(group.particle(l) / p.particles);
      for (int64_t i = 0; i < rates_[k].size(); ++i) rates_[k][i][l] = own[i];
    }
  }

  template <int kDims>
  void plane_wave(int k, const Array<T>& array) {
    const int64_t count = R;
    const int64_t step = stride;
    for (const Term term : array.terms) {
      V rate[kDims];
      UNROLL for (int d = 0; d < kDims; ++d) rate[d] = rates(k, term.element)[d];
      const V magnitude = splat(array.magnitude[term.element]);
      const V* all_coordinates = arguments_[k].data();
      E* out = responses(0) + array.offset;
      for (int64_t n = 0; n < count; ++n, out += step) {
        const V* own = all_coordinates + (n + 1 < count ? n + 1 : 0) * kDims;
        V turns = own[0] * rate[0];
        UNROLL for (int d = 1; d < kDims; ++d) turns = fma(own[d], rate[d], turns);
        const Complex<V> response = phasor(turns) * magnitude;
        if constexpr (kReal) {
          out[term.mirror] = response.im;
          out[term.element] = response.re;  // last, since an element at the centre is its own mirror image
        } else {
          out[term.element] = response;
        }
      }
    }
  }

  void take_given(int k, const Array<T>& array) {
    for (int64_t n = 0; n < R; ++n) {
      const V* parts = coordinates(k, n);
      E* out = responses(n) + array.offset;
      for (int64_t a = 0; a < array.length; ++a)
        out[a] = Complex<V>{parts[2 * a], parts[2 * a + 1]} * normaliser(k, n);
    }
  }

  const Problem& p;
  const Model<T>& model;
  const int64_t R;
  Buffer<V> variances_;             // [R], like the next in the caller's order
  Buffer<V> arguments_[kMostAxes];  // [R, width] coordinates, or given responses
  Buffer<V> normalisers_[kMostAxes];
  Buffer<V> rates_[kMostAxes];                        // [N, d]
  int64_t rates_item_[kMostAxes] = {-1, -1, -1, -1};  // whose they are, if all the lanes are one item's
  Buffer<E> responses_;
};

// One path's responses on all the arrays together, as their Kronecker product [E].
template <class T, class E>
class Kronecker {
 public:
  explicit Kronecker(const Model<T>& model) : arrays_(model.arrays) {
    for (size_t k = 1; k < arrays_.size(); ++k) products_[k] = Buffer<E>(length(k));
  }

  INLINE const E* form(const E* responses) {
    const E* product = responses;
    for (size_t k = 1; k < arrays_.size(); ++k) {
      const E* factor = responses + arrays_[k].offset;
      E* out = products_[k].data();
      for (int64_t i = 0; i < length(k - 1); ++i) {
        for (int64_t a = 0; a < arrays_[k].length; ++a) *out++ = product[i] * factor[a];
      }
      product = products_[k].data();
    }
    return product;
  }

  // Sets the gradients of the responses that were formed last. That of their product is overwritten.
  void form_backward(const E* responses, E* d_product, E* d_responses) const {
    for (size_t k = arrays_.size() - 1; k > 0; --k) {
      const E* earlier = k > 1 ? products_[k - 1].data() : responses;
      const E* factor = responses + arrays_[k].offset;
      E* d_factor = d_responses + arrays_[k].offset;
      std::fill_n(d_factor, arrays_[k].length, E{});
      for (int64_t i = 0; i < length(k - 1); ++i) {
        E d_earlier{};
        for (int64_t a = 0; a < arrays_[k].length; ++a) {
          const E incoming = d_product[i * arrays_[k].length + a];
          d_earlier = conj_madd(factor[a], incoming, d_earlier);
          d_factor[a] = conj_madd(earlier[i], incoming, d_factor[a]);
        }
        d_product[i] = d_earlier;
      }
    }
    std::copy_n(d_product, arrays_[0].length, d_responses);
  }

 private:
  // Of the product up to array k.
  int64_t length(size_t k) const { return k ? length(k - 1) * arrays_[k].length : arrays_[0].length; }

  const std::vector<Array<T>>& arrays_;
  Buffer<E> products_[kMostAxes];
};

}  // namespace aislam::ISA::by_particle
