// The matched filter of each channel e, g_e(tau) = sum_f matched[f, e] exp(j 2 pi f tau), for a group's
// snapshots.
#pragma once
#include <numeric>

#include "paths.h"

namespace aislam::ISA::by_particle {

// Which snapshots a launch works on, and how.
struct Pass {
  int64_t snapshot;  // of each item
  // With few particles to an item, a table for each snapshot costs more than it saves. The lanes then run
  // across items, and the filter is summed over the band.
  bool across_items;
};

template <class T>
class Filters {
  using V = Vec<T>;
  using C = Complex<V>;
  using Outputs = Table<T, C>;
  static constexpr int W = kLanes<T>;

 public:
  Filters(const Problem& p, const Model<T>& model, Pass pass)
      : p_(p),
        model_(model),
        pass_(pass),
        channels_(model.channels),
        pairs_(model.band.pairs.size()),
        samples_(pass.across_items ? 0 : p.samples()),
        matched_(pass.across_items ? 0 : pairs_ * channels_),
        lane_samples_(pass.across_items ? p.samples() : 0),
        lane_matched_(pass.across_items ? pairs_ * channels_ : 0),
        table_(model.band, matched_.data(), channels_),
        order_(p.paths) {
    std::iota(order_.begin(), order_.end(), 0);
  }

  double lengths[W];  // |z| for each lane, which is not finite if z is not

  // The paths by delay, as of an item's first group. Neighbours then find their window in the nearest cache.
  const std::vector<int>& order() const { return order_; }

  // [M]
  const Complex<T>* snapshot(int64_t item) const {
    return as<Complex<T>>(p_.z) + (item * p_.snapshots + pass_.snapshot) * p_.samples();
  }

  void match(Group group) {
    if (pass_.across_items) return match_lanes(group);
    if (group.first / p_.particles == item_) return;
    item_ = group.first / p_.particles;
    std::fill_n(lengths, W, std::sqrt(energy_of(snapshot(item_), p_.samples())));
    std::copy_n(snapshot(item_), p_.samples(), samples_.data());
    model_.match(samples_.data(), scale_of(lengths[0]), matched_.data());
    table_.clear();
    is_ordered_ = false;
  }

  template <class Paths>
  void cover(const Paths& paths) {
    tabled_ = !pass_.across_items && paths.has_spans &&
              (paths.all.high - paths.all.low) / 16 < Outputs::most_cells(channels_);
    if (!tabled_) {
      if (!turn_.size()) turn_ = Buffer<C>(pairs_);
      return;
    }
    if (!is_ordered_) {
      const auto is_earlier = [&](int a, int b) { return paths.span[a].low < paths.span[b].low; };
      std::sort(order_.begin(), order_.end(), is_earlier);
      is_ordered_ = true;
    }
    table_.reserve(paths.all);
    for (int64_t n = 0; n < p_.paths; ++n) {
      table_.cover(paths.span[n], Outputs::fits_a_window(paths.span[n].high - paths.span[n].low));
    }
  }

  // Calls use(e, sample) for each channel.
  template <bool kSlope, class Use>
  INLINE void matched_filter(V delay, Span span, Use use) const {
    if (tabled_)
      return typename Outputs::Reader(table_).template read_all<kSlope>(delay, span, channels_, use);
    turn_to(delay);
    for (int64_t e = 0; e < channels_; e += 2) {
      Sample<C> samples[2];
      const int64_t next = std::min(e + 1, channels_ - 1);
      if (pass_.across_items) {
        summed<kSlope>(&lane_matched_[e], &lane_matched_[next], samples);
      } else {
        summed<kSlope>(&matched_[e], &matched_[next], samples);
      }
      use(e, samples[0]);
      if (next > e) use(next, samples[1]);
    }
  }

 private:
  // 1 / |z|, or zero where z is silent or illegal.
  T scale_of(double length) const {
    const T scale = 1 / length;
    return std::isfinite(scale) && std::isfinite(model_.gain) ? scale : 0;
  }

  void match_lanes(Group group) {
    const int64_t width = 2 * p_.samples();
    int64_t offset[W];
    T scales[W];
    for (int l = 0; l < W; ++l) {
      const Complex<T>* own = snapshot(group.particle(l) / p_.particles);
      offset[l] = &own->re - as<T>(p_.z);
      lengths[l] = l && offset[l] == offset[l - 1] ? lengths[l - 1] : std::sqrt(energy_of(own, p_.samples()));
      scales[l] = scale_of(lengths[l]);
    }
    V* parts = &lane_samples_[0].re;
    int64_t k = 0;
    for (; k + kPiece<T> <= width; k += kPiece<T>) gather(as<T>(p_.z) + k, offset, parts + k);
    for (; k < width; ++k) {
      for (int l = 0; l < W; ++l) parts[k][l] = as<T>(p_.z)[offset[l] + k];
    }
    model_.match(lane_samples_.data(), load(scales), lane_matched_.data());
  }

  NOINLINE void turn_to(V delay) const {
    const Pair<T>* pairs = model_.band.pairs.data();
    C* turn = turn_.data();
    for (int64_t f = 0, count = pairs_; f < count; ++f) turn[f] = phasor(turns_of(pairs[f].rate, delay));
  }

  // Two channels' filters, as sums over the band.
  template <bool kSlope, class Number>
  NOINLINE void summed(const Folded<Number>* first, const Folded<Number>* second, Sample<C>* out) const {
    constexpr int64_t kRun = 64;  // short sums round less
    const Folded<Number>* channels[] = {first, second};
    out[0] = Sample<C>{};
    out[1] = Sample<C>{};
    for (int64_t start = 0; start < pairs_; start += kRun) {
      C by_cosine[2] = {};
      C by_sine[2] = {};
      C slope[2] = {};
      for (int64_t f = start; f < std::min(pairs_, start + kRun); ++f) {
        const C turn = turn_[f];
        const C rate = turn * splat(model_.band.pairs[f].angular);
        UNROLL for (int c = 0; c < 2; ++c) {
          const C even = converted<V>(channels[c][f * channels_].even);
          const C odd = converted<V>(channels[c][f * channels_].odd);
          by_cosine[c] = madd(turn.re, even, by_cosine[c]);
          by_sine[c] = madd(turn.im, odd, by_sine[c]);
          if (kSlope) slope[c] += madd(-rate.im, even, odd * rate.re);
        }
      }
      UNROLL for (int c = 0; c < 2; ++c) {
        out[c].value += by_cosine[c] + by_sine[c];
        out[c].slope += slope[c];
      }
    }
  }

  const Problem& p_;
  const Model<T>& model_;
  const Pass pass_;
  const int64_t channels_;
  const int64_t pairs_;
  int64_t item_ = -1;
  bool tabled_ = false;
  Buffer<Complex<T>> samples_;  // [F, E] of `item_`
  Buffer<Folded<T>> matched_;   // [pairs, E]
  Buffer<C> lane_samples_;      // the same, of each lane's item
  Buffer<Folded<V>> lane_matched_;
  Buffer<C> turn_;  // [pairs]
  Outputs table_;
  std::vector<int> order_;  // [R]
  bool is_ordered_ = false;
};

}  // namespace aislam::ISA::by_particle
