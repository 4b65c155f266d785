// The launch before a band kernel, which makes its arrays from the caller's snapshots and radio.
// `Preparation` in aislam/ops/gpu_arguments.py has the formulas.
//
// A block is one warp. The first blocks make the table, and each of the others takes one item. No block waits
// for another, since each finds for itself the few norms that it needs.
#pragma once
#include "prepared.cuh"
#include "units.cuh"

namespace aislam::gpu {

// A thread takes each gap from 0 to cells / 2.
__host__ DEVICE int table_blocks(const Preparation& given) { return given.cells / 2 / kWarp + 1; }

template <class T>
DEVICE Complex<T> rounded(Complex<double> x) {
  return {T(x.re), T(x.im)};
}

// Writes the series of rho about this gap, and about its negative.
template <class T>
DEVICE void tabulate(const Preparation& given, const UnitBand& band, const UnitGains& spectrum, int gap) {
  using C = Complex<double>;
  // moments[k] = sum_f power[f] turns[f]^k exp(j 2 pi turns[f] gap)
  C moments[kTerms<T>] = {};
#pragma unroll 1
  for (int f = 0; f < given.band.length; ++f) {
    const double turns = band.turns(f);
    const C turned = phasor(turns * gap);
    double weight = abs2(spectrum[f]);
#pragma unroll
    for (int k = 0; k < kTerms<T>; ++k) {
      moments[k] = moments[k] + turned * weight;
      weight *= turns;
    }
  }

  Series<T> ahead;
  Series<T> behind;
  C factor = {1, 0};  // (j 2 pi)^k / k!
#pragma unroll
  for (int k = 0; k < kTerms<T>; ++k) {
    ahead[k] = rounded<T>(factor * moments[k]);
    behind[k] = rounded<T>(factor * conj(moments[k]));
    factor = factor * C{0, 2 * kPi / (k + 1)};
  }
  const int half = given.cells / 2;
  if (gap < half) as<Series<T>>(given.table)[half + gap] = ahead;
  if (gap > 0 && gap <= half) as<Series<T>>(given.table)[half - gap] = behind;
}

// Writes one item's part of the arrays. The first item also writes what all of them share.
template <class T>
class ItemPreparation {
  using C = Complex<double>;

 public:
  DEVICE ItemPreparation(const Preparation& given, const UnitBand& band, const UnitGains& spectrum,
                         int64_t item)
      : given(given), band(band), spectrum(spectrum), item(item) {}

  DEVICE void run() const {
    write_matched();
#pragma unroll
    for (int axis = 0; axis < kMostAxes; ++axis) write_elements(given.axes[axis], gains[axis]);
    if (item == 0) write_band();
  }

 private:
  // |z|
  DEVICE double snapshot_length() const {
    double energy = 0;
#pragma unroll 1
    for (int64_t m = threadIdx.x; m < given.samples; m += kWarp) energy += abs2(sample(m));
    return sqrt(warp_sum(energy));
  }

  DEVICE C sample(int64_t m) const {
    const Complex<T> z = as<Complex<T>>(given.z)[item * given.samples + m];
    return {z.re, z.im};
  }

  // z times the conjugate unit gains, at a bin and an element of the first axis.
  DEVICE C matched(int slab, int f, int element) const {
    const int third_length = given.axis_count > 2 ? given.axes[2].length : 1;
    const int elements[kMostAxes] = {element, slab / third_length, slab % third_length};
    int64_t m = f * given.band.stride;
    C gain = spectrum[f];
#pragma unroll
    for (int axis = 0; axis < kMostAxes; ++axis) {
      m += elements[axis] * given.axes[axis].stride;
      gain = gain * gains[axis][elements[axis]];
    }
    return sample(m) * conj(gain);
  }

  DEVICE void write_matched() const {
    const double length = snapshot_length();
    if (threadIdx.x == 0) as<T>(given.lengths)[item] = T(length);
    const bool heard = length > 0 && isfinite(length);
    const double inverse_length = 1 / length;

    const int padded = given.axes[0].tiles * kTile;
    const int64_t count = int64_t(given.slabs) * given.bins * padded;
#pragma unroll 1
    for (int64_t place = threadIdx.x; place < count; place += kWarp) {
      const int element = place % padded;
      const int f = place / padded % given.bins;
      const int slab = place / padded / given.bins;
      C own{};
      C opposite{};
      if (heard && f < rows && element < given.axes[0].length) {
        own = matched(slab, f, element) * inverse_length;
        if (folded && band.partner(f) != f)
          opposite = matched(slab, band.partner(f), element) * inverse_length;
      }
      as<Complex<T>>(given.matched)[item * count + place] = rounded<T>(own + opposite);
      as<Complex<T>>(given.matched_odd)[item * count + place] = rounded<T>(own + -opposite);
    }
  }

  DEVICE void write_elements(const RadioAxis& axis, const UnitGains& unit) const {
    if (!axis.elements || (item > 0 && !axis.per_item)) return;
    const auto position_of = [&](int element) {
      const int64_t first = (item * axis.length + element) * axis.dims;
      return vector_of<double>(axis.dims, [&](int d) { return position(axis, first + d); });
    };
    Vector<double> sum{};
#pragma unroll 1
    for (int element = threadIdx.x; element < axis.length; element += kWarp) sum = sum + position_of(element);
    sum = {warp_sum(sum.x), warp_sum(sum.y), warp_sum(sum.z)};
    const Vector<double> centre = sum * (1.0 / axis.length);

    const int padded = axis.tiles * kTile;
#pragma unroll 1
    for (int element = threadIdx.x; element < padded; element += kWarp) {
      Element<T> own{};
      if (element < axis.length) {
        const Vector<double> place = (position_of(element) - centre) * axis.scale;
        own.place = {T(place.x), T(place.y), T(place.z)};
        own.weight = T(abs2(unit[element]));
      }
      as<Element<T>>(axis.elements)[item * padded + element] = own;
    }
  }

  DEVICE void write_band() const {
#pragma unroll 1
    for (int f = threadIdx.x; f < given.bins; f += kWarp) {
      const bool is_padding = f >= given.band.length;
      const double turns = is_padding ? 0 : band.turns(f);
      const T high = T(turns);
      as<Frequency<T>>(given.frequencies)[f] = {high, T(turns - high)};
      as<T>(given.power)[f] = is_padding ? 0 : T(abs2(spectrum[f]));
    }
    if (threadIdx.x > 0) return;
    Scales<T>& scales = *as<Scales<T>>(given.scales);
    scales.cells_per_second = T(band.cells_per_second);
    scales.response_norm = T(spectrum.norm * gains[0].norm * gains[1].norm * gains[2].norm);
    scales.rows = T((rows + kBinsAtOnce - 1) / kBinsAtOnce * kBinsAtOnce);
  }

  const Preparation& given;
  const UnitBand& band;
  const UnitGains& spectrum;
  const int64_t item;
  const UnitGains gains[kMostAxes] = {UnitGains(given.axes[0]), UnitGains(given.axes[1]),
                                      UnitGains(given.axes[2])};
  const bool folded = band.is_symmetric();
  const int rows = folded ? (given.band.length + 1) / 2 : given.band.length;  // of `matched` that are in use
};

template <class T>
DEVICE void prepare(const Preparation& given) {
  const UnitBand band(given.band);
  const UnitGains spectrum(given.band);
  const int64_t item = int64_t(blockIdx.x) - table_blocks(given);
  if (item < 0) {
    tabulate<T>(given, band, spectrum, blockIdx.x * kWarp + threadIdx.x);
  } else {
    ItemPreparation<T>(given, band, spectrum, item).run();
  }
}

}  // namespace aislam::gpu
