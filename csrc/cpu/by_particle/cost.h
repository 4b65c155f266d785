// How particles are grouped, and what this kernel would cost.
#pragma once
#include "paths.h"

namespace aislam::ISA::by_particle {

// Particles in groups of one vector, which are the same whatever the number of threads.
template <class T>
class Groups {
 public:
  Groups(const Problem& p, bool across_items)
      : length_(across_items ? p.models() : p.particles),
        per_row_(divide_up(length_, kLanes<T>)),
        count(p.models() / length_ * per_row_) {}

  Group operator[](int64_t index) const {
    const int64_t within = index % per_row_ * kLanes<T>;
    return {index / per_row_ * length_ + within, int(std::min<int64_t>(kLanes<T>, length_ - within))};
  }

 private:
  const int64_t length_;  // of a row: one item's particles, or all of them
  const int64_t per_row_;

 public:
  const int64_t count;
};

// How far apart the delays lie, in cells of a table. A few of the first item's particles stand for all.
template <class T>
struct Spread {
  double all;   // over every path
  double each;  // of one path over the particles, on average

  Spread(const Problem& p, const Elements& band) : all(p.axes[0].length), each(2) {
    if (p.is_traced()) return;  // the paths are not made yet, so take a filter's usual ones
    const int64_t sets = divide_up(p.particles, p.sharing);
    const int64_t step = divide_up(sets, kLanes<T>);
    double earliest = INFINITY;
    double latest = -INFINITY;
    double widths = 0;
    for (int64_t n = 0; n < p.paths; ++n) {
      double low = INFINITY;
      double high = -INFINITY;
      for (int64_t set = 0; set < sets; set += step) {
        const double delay = as<T>(p.axes[0].paths)[set * p.paths + n];
        if (!std::isfinite(delay)) continue;
        low = std::min(low, delay);
        high = std::max(high, delay);
      }
      widths += std::max(0.0, high - low);
      earliest = std::min(earliest, low);
      latest = std::max(latest, high);
    }
    const double cells_per_second = kPi * band.reach;
    all = std::max(0.0, latest - earliest) * cells_per_second;
    each = widths / p.paths * cells_per_second;
  }
};

// A whole call's time, counted in vector operations, to choose by. The factors are a least-squares fit to
// timings of random sizes. A time is infinite where the scratch memory would be large.
template <class T>
struct Cost {
  double within_items;
  double across_items;

  Cost(const Problem& p, const Elements& band) {
    constexpr double kMostBytes = 1 << 24;
    constexpr double W = kLanes<T>;
    constexpr double terms = kTerms<T> / 8.0;
    const double R = p.paths;
    const double M = p.samples();
    const double channels = p.samples(1);
    const bool is_even = std::abs(band.rates()[0] + band.rates()[band.length - 1]) <= 1e-6 * band.reach;
    const double pairs = is_even ? divide_up(band.length, 2) : band.length;
    double width = 0;
    for (int k = 1; k < p.axis_count; ++k) width += p.axes[k].length;

    // The blocks of table cells that the delays and their gaps touch.
    const Spread<T> spread(p, band);
    const double delay_blocks = std::min(R * (1.1 + spread.each / W), 1.5 + spread.all / W);
    const double gaps = p.batch * R * (R - 1) / 2;
    const double gap_blocks = std::min(gaps * (1.2 + 2 * spread.each / W), 1 + 2 * spread.all / W);
    const bool has_pulse_table = spread.all < Table<T, Vec<T>>::most_cells(1);
    const bool has_filter_table = spread.all < Table<T, Vec<T>>::most_cells(2 * channels);
    const double pulse_table = has_pulse_table ? 16 * gap_blocks * pairs * terms * terms : 0;
    const double setting_up = 1e4 + 120 * pairs * terms + pulse_table;
    const double table_vectors = delay_blocks * channels * 4 * kTerms<T>;
    const double table_slowdown = slowdown(table_vectors * kBytes);
    const double building =
        18 * delay_blocks * pairs * (channels + 0.5) * terms + 15 * table_vectors * (table_slowdown - 1);
    // A very large table lies in fresh memory, and each thread pages in a copy of its own.
    const double paging = table_vectors * kBytes > kMostBytes ? 600 * table_vectors : 0;
    const double filter_table = has_filter_table ? building + paging : 0;

    // For one group.
    const double steering = 1000 + 20 * R * (width + 1) * terms;
    const double matrix =
        R * R * (width + (has_pulse_table ? 13 : 15 * pairs) * terms + 0.3 * R * slowdown(R * R * kBytes));
    const double summed = 19 * pairs * R * (terms + channels);
    const double looked_up = has_filter_table ? 70 * R * channels * terms : summed;
    const bool sums_matched = p.d_z || p.axes[0].d_gains;
    const double sum_matched = sums_matched ? 12 * pairs * (R * (5 + channels) + 3 * channels) : 0;
    const double group = (p.value ? 1 : 3) * (steering + matrix) + sum_matched;

    within_items = p.batch * (filter_table + 10 * M) + Groups<T>(p, false).count * (group + looked_up);
    across_items = Groups<T>(p, true).count * (group + (summed + 45 * M) * slowdown(4 * M * kBytes));
    within_items = p.snapshots * (setting_up + within_items);
    across_items = p.snapshots * (setting_up + across_items);
    if (6 * pairs * channels * 2 * kBytes > kMostBytes) across_items = INFINITY;
    if (R * (2 * R + channels + 2 * width) * 2 * kBytes > kMostBytes) within_items = across_items = INFINITY;
  }

  double least() const { return std::min(within_items, across_items); }
};

}  // namespace aislam::ISA::by_particle
