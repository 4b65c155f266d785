// Fills the structs of problem.h from fields given by name. Each field that is used is removed, so that the
// caller can tell of a name that nothing knows.
#pragma once
#include <string>

#include "problem.h"

namespace aislam::gpu {

// The field's value, or zero if it is absent.
inline int64_t take(Fields& fields, const std::string& name) {
  const auto field = fields.extract(name);
  return field ? field.mapped() : 0;
}

#define TAKE(name) target.name = take(fields, prefix + #name)

inline BandAxis take_axis(Fields& fields, int number) {
  const std::string prefix = "axes[" + std::to_string(number) + "].";
  BandAxis target;
  TAKE(length);
  TAKE(dims);
  TAKE(tiles);
  TAKE(per_item);
  TAKE(paths);
  TAKE(elements);
  TAKE(d_paths);
  TAKE(d_elements);
  return target;
}

inline Band take_band(Fields& fields) {
  const std::string prefix;
  Band target;
  TAKE(batch);
  TAKE(particles);
  TAKE(shares);
  TAKE(samples);
  TAKE(paths);
  TAKE(bins);
  TAKE(slabs);
  TAKE(cells);
  TAKE(hypotheses);
  TAKE(axis_count);
  TAKE(project_los);
  TAKE(delays);
  TAKE(variances);
  TAKE(noise);
  TAKE(matched);
  TAKE(lengths);
  TAKE(scales);
  TAKE(frequencies);
  TAKE(power);
  TAKE(table);
  TAKE(value);
  TAKE(amplitudes);
  TAKE(d_value);
  TAKE(d_delays);
  TAKE(d_variances);
  TAKE(d_noise);
  TAKE(legal);
  TAKE(d_matched);
  TAKE(d_power);
  for (int number = 0; number < kMostAxes; ++number) target.axes[number] = take_axis(fields, number);
  return target;
}

inline LowRank take_low_rank(Fields& fields) {
  const std::string prefix;
  LowRank target;
  TAKE(batch);
  TAKE(particles);
  TAKE(snapshots);
  TAKE(paths);
  TAKE(samples);
  TAKE(model_shares);
  TAKE(snapshot_shares);
  TAKE(snapshots_per_share);
  TAKE(z);
  TAKE(responses);
  TAKE(variances);
  TAKE(noise);
  TAKE(value);
  TAKE(d_value);
  TAKE(d_variances);
  TAKE(d_noise);
  TAKE(d_responses);
  TAKE(d_z);
  return target;
}

#undef TAKE

}  // namespace aislam::gpu
