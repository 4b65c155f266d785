// The radio in the kernel's units: responses of unit norm, whose constant phases are taken out of z instead.
//
// If the band and every array are symmetric, the Gram matrix is real. Mirrored elements, with the phasors
// exp(j a) and exp(-j a), are then replaced by two with the real responses sqrt(2) cos(a) and sqrt(2) sin(a).
// That change of basis is unitary, and is made in z too.
#pragma once
#include "band.h"

namespace aislam::ISA::by_particle {

constexpr double kRootHalf = 0.70710678118654752;

// Elements that share one phasor. Without a mirror image, the two are the same.
struct Term {
  int64_t element;
  int64_t mirror;
};

// An axis after the first.
template <class T>
struct Array {
  const Axis* axis;
  const Elements* elements;
  int64_t length;
  int64_t offset;                      // among a path's responses, which hold one axis after another
  int64_t stride;                      // of its elements in a snapshot's bin
  double gain = 1;                     // the gains' norm
  std::vector<Complex<double>> phase;  // [N] of the gains
  std::vector<T> magnitude;            // [N] of the responses
  std::vector<Term> terms;

  Array(const Axis& axis, const Elements& elements, int64_t offset, int64_t stride)
      : axis(&axis), elements(&elements), length(axis.length), offset(offset), stride(stride) {
    if (axis.is_given()) {
      phase.assign(length, {1, 0});
      return;
    }
    gain = normalise(elements.gains, phase);
    for (int64_t a = 0; a < length; ++a) {
      const double size = std::sqrt(norm(phase[a]));
      phase[a] = size > 0 ? phase[a] * (1 / size) : Complex<double>{1, 0};
      magnitude.push_back(size);
      terms.push_back({a, a});
    }
    const double* rates = elements.rates();
    const int64_t count = elements.items * length * axis.dims;
    if (!std::all_of(rates, rates + count, [](double rate) { return std::isfinite(T(rate)); })) gain = NAN;
  }

  // Each element with its mirror image, or nothing unless all have one to within rounding.
  std::vector<Term> mirrored_terms() const {
    if (axis->is_given() || axis->per_item) return {};
    std::vector<Term> found;
    std::vector<bool> taken(length);
    for (int64_t a = 0; a < length; ++a) {
      if (taken[a]) continue;
      int64_t b = length - 1;
      while (b >= a && (taken[b] || !are_mirrored(a, b))) --b;
      if (b < a) return {};
      taken[b] = true;
      found.push_back({a, b});
    }
    return found;
  }

 private:
  bool are_mirrored(int64_t a, int64_t b) const {
    const double* rates = elements->rates();
    for (int64_t d = 0; d < axis->dims; ++d) {
      const double sum = rates[a * axis->dims + d] + rates[b * axis->dims + d];
      if (!(std::abs(sum) <= 2 * kEpsilon<T> * elements->reach)) return false;
    }
    return std::abs(magnitude[a] - magnitude[b]) <= 2 * kEpsilon<T> * magnitude[a];
  }
};

template <class T>
class Model {
 public:
  Model(const Problem& p, const AllElements& elements)
      : band(elements[0]), channels(p.samples(1)), gain(band.gain) {
    for (int k = 1; k < p.axis_count; ++k) {
      arrays.emplace_back(p.axes[k], elements[k], width, p.samples(k + 1));
      width += p.axes[k].length;
      gain *= arrays.back().gain;
    }
    // The radio's own gradients have an imaginary part even where the matrix has none.
    const bool for_radio = std::any_of(p.axes, p.axes + p.axis_count,
                                       [](const Axis& axis) { return axis.d_positions || axis.d_gains; });
    is_real = !for_radio && band.is_symmetric && std::isfinite(gain) && mirror_arrays();
    phases.assign(channels, {1, 0});
    for (const Array<T>& array : arrays) {
      for (int64_t e = 0; e < channels; ++e)
        phases[e] = phases[e] * array.phase[e / array.stride % array.length];
    }
    for (const Complex<double>& phase : phases) channel_filter_.push_back(converted<T>(conj(phase)));
  }

  Band<T> band;
  std::vector<Array<T>> arrays;
  const int64_t channels;  // E, the product of the arrays' lengths
  int64_t width = 0;       // their sum
  double gain;             // the norm of a response, but for its given axes
  bool is_real;
  std::vector<Complex<double>> phases;  // [E] the product of the arrays' phases

  // Writes conj(spectrum phase) z / |z| as [pairs, E], in the basis of the responses. z [F, E] is
  // overwritten. V is T, or a vector with a snapshot in each lane. Where the scale 1 / |z| is zero, so is the
  // result.
  template <class V>
  void match(Complex<V>* z, V scale, Folded<V>* matched) const {
    for (int64_t f = 0; f < band.bins; ++f) {
      const Complex<V> of_bin = converted<V>(conj(band.spectrum[f])) * scale;
      Complex<V>* bin = z + f * channels;
      for (int64_t e = 0; e < channels; ++e) {
        const Complex<V> sample = bin[e] * (of_bin * converted<V>(channel_filter_[e]));
        bin[e] = {scale > 0 ? sample.re : V{}, scale > 0 ? sample.im : V{}};
      }
    }
    // conj(exp(j a)) x + conj(exp(-j a)) y = cos(a) (x + y) + sin(a) j (y - x)
    for_mirrored(z, [](Complex<V>& x, Complex<V>& y) INLINE_LAMBDA {
      const Complex<V> sum = (x + y) * converted<V>(kRootHalf);
      y = times_j(y - x) * converted<V>(kRootHalf);
      x = sum;
    });
    for (const Pair<T>& pair : band.pairs) {
      for (int64_t e = 0; e < channels; ++e) {
        const Complex<V> lower = pair.lower < 0 ? Complex<V>{} : z[pair.lower * channels + e];
        *matched++ = {z[pair.upper * channels + e], lower};
      }
    }
  }

  // Takes a gradient [F, E] from the basis of the responses back to that of the elements.
  void unmirror(Complex<double>* gradient) const {
    for_mirrored(gradient, [](Complex<double>& x, Complex<double>& y) INLINE_LAMBDA {
      const Complex<double> turned = times_j(y);
      y = (x - turned) * kRootHalf;
      x = (x + turned) * kRootHalf;
    });
  }

 private:
  bool mirror_arrays() {
    std::vector<std::vector<Term>> all;
    for (const Array<T>& array : arrays) {
      all.push_back(array.mirrored_terms());
      if (all.back().empty()) return false;
    }
    for (size_t k = 0; k < arrays.size(); ++k) {
      arrays[k].terms = all[k];
      for (const Term& term : all[k]) {
        if (term.mirror != term.element) arrays[k].magnitude[term.element] /= kRootHalf;
      }
    }
    return true;
  }

  // Calls change(x, y) for the samples of each element and its mirror image, one axis after another.
  template <class Sample, class Change>
  INLINE void for_mirrored(Sample* samples, Change change) const {
    if (!is_real) return;
    for (const Array<T>& array : arrays) {
      for (const Term& term : array.terms) {
        if (term.mirror == term.element) continue;
        for (int64_t row = 0; row < band.bins * channels; row += array.length * array.stride) {
          Sample* own = samples + row + term.element * array.stride;
          Sample* mirrored = samples + row + term.mirror * array.stride;
          for (int64_t i = 0; i < array.stride; ++i) change(own[i], mirrored[i]);
        }
      }
    }
  }

  std::vector<Complex<T>> channel_filter_;  // [E] conj(phases)
};

}  // namespace aislam::ISA::by_particle
