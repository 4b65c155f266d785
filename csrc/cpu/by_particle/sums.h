// The gradient of z, and the part of the spectrum's that goes through the matched filter. Both are sums over
// an item's particles.
#pragma once
#include "../threads.h"
#include "filters.h"

namespace aislam::ISA::by_particle {

template <class T>
class SnapshotSums {
  using V = Vec<T>;
  using C = Complex<V>;

 public:
  SnapshotSums(const Private<T>& own, const Model<T>& model, const Filters<T>& filters, Pass pass)
      : own_(own),
        p_(own.problem),
        model_(model),
        filters_(filters),
        pass_(pass),
        turn_(p_.paths),
        d_matched_(p_.samples()),
        lane_d_matched_(pass.across_items ? p_.samples() : 0) {}

  // Adds d_matched[f, e] = sum_n d_filtered[n, e] exp(-j 2 pi f delay_n). `d_energy` is the gradient of
  // |z|^2.
  void sum_matched(Group group, const V* delay, const C* d_filtered, V d_energy) {
    const int64_t channels = model_.channels;
    const int64_t R = p_.paths;
    if (!pass_.across_items) select_item(group.first / p_.particles, filters_.lengths[0]);
    for (const Pair<T>& pair : model_.band.pairs) {
      for (int64_t n = 0; n < R; ++n) turn_[n] = phasor(turns_of(pair.rate, delay[n]));
      for (int64_t e = 0; e < channels; ++e) {
        C by_cosine{};
        C by_sine{};
        for (int64_t n = 0; n < R; ++n) {
          by_cosine = madd(turn_[n].re, d_filtered[n * channels + e], by_cosine);
          by_sine = madd(turn_[n].im, d_filtered[n * channels + e], by_sine);
        }
        add(pair.upper * channels + e, by_cosine - times_j(by_sine));
        if (pair.lower >= 0) add(pair.lower * channels + e, by_cosine + times_j(by_sine));
      }
    }
    if (!pass_.across_items) {
      d_energy_ += sum_lanes(d_energy);
      return;
    }
    for (int l = 0; l < group.lanes; ++l) {
      select_item(group.particle(l) / p_.particles, filters_.lengths[l]);
      d_energy_ += d_energy[l];
      for (int64_t m = 0; m < d_matched_.size(); ++m) {
        d_matched_[m] += Complex<double>{lane_d_matched_[m].re[l], lane_d_matched_[m].im[l]};
      }
    }
  }

  // Back through matched = conj(spectrum phase) z / |z|, for the item in hand. The normalisers count as
  // constants, since the likelihood does not depend on them.
  void finish() {
    if (item_ < 0 || !(length_ > 0 && std::isfinite(length_) && std::isfinite(model_.gain))) return;
    model_.unmirror(d_matched_.data());
    const Complex<T>* z = filters_.snapshot(item_);
    Complex<T>* d_z = p_.d_z ? own_.d_z(item_) + pass_.snapshot * p_.samples() : nullptr;
    Complex<double>* d_spectrum = as<Complex<double>>(p_.axes[0].d_gains);
    const double inverse_length = 1 / length_;
    for (int64_t f = 0, m = 0; f < model_.band.bins; ++f) {
      Complex<double> d_bin{};
      for (int64_t e = 0; e < model_.channels; ++e, ++m) {
        const Complex<double> sample = converted<double>(z[m]);
        const Complex<double> d_product = d_matched_[m] * model_.phases[e] * inverse_length;
        if (d_z) d_z[m] += converted<T>(d_product * model_.band.spectrum[f] + sample * (2 * d_energy_));
        d_bin += conj(d_product) * sample;
      }
      if (d_spectrum && model_.band.gain > 0) d_spectrum[f] += d_bin * (1 / model_.band.gain);
    }
  }

 private:
  INLINE void add(int64_t m, C term) {
    if (pass_.across_items) {
      lane_d_matched_[m] = term;
    } else {
      d_matched_[m] += Complex<double>{sum_lanes(term.re), sum_lanes(term.im)};
    }
  }

  void select_item(int64_t item, double length) {
    if (item == item_) return;
    finish();
    item_ = item;
    length_ = length;
    d_energy_ = 0;
    d_matched_.zero();
  }

  const Private<T>& own_;
  const Problem& p_;
  const Model<T>& model_;
  const Filters<T>& filters_;
  const Pass pass_;
  Buffer<C> turn_;  // [R]
  int64_t item_ = -1;
  double length_ = 0;  // |z|
  double d_energy_ = 0;
  Buffer<Complex<double>> d_matched_;  // [F, E]
  Buffer<C> lane_d_matched_;
};

}  // namespace aislam::ISA::by_particle
