// Fills the structs of problem.h from fields given by name. Each field that is used is removed, so that the
// caller can tell of a name that nothing knows.
#pragma once
#include <cstring>
#include <string>

#include "problem.h"

namespace aislam::gpu {

// The field's value, or zero if it is absent.
inline int64_t take(Fields& fields, const std::string& name) {
  const auto field = fields.extract(name);
  return field ? field.mapped() : 0;
}

inline double take_double(Fields& fields, const std::string& name) {
  const int64_t bits = take(fields, name);
  double value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

inline std::string axis_prefix(int number) { return "axes[" + std::to_string(number) + "]."; }

#define TAKE(name) target.name = take(fields, prefix + #name)

inline RadioAxis take_radio_axis(Fields& fields, const std::string& prefix) {
  RadioAxis target;
  TAKE(length);
  TAKE(dims);
  TAKE(tiles);
  TAKE(per_item);
  TAKE(double_positions);
  TAKE(double_gains);
  TAKE(complex_gains);
  TAKE(stride);
  TAKE(positions);
  TAKE(gains);
  TAKE(elements);
  target.scale = take_double(fields, prefix + "scale");
  return target;
}

inline Preparation take_preparation(Fields& fields) {
  const std::string prefix;
  Preparation target;
  TAKE(batch);
  TAKE(samples);
  TAKE(bins);
  TAKE(slabs);
  TAKE(cells);
  TAKE(axis_count);
  TAKE(z);
  TAKE(matched);
  TAKE(matched_odd);
  TAKE(lengths);
  TAKE(scales);
  TAKE(frequencies);
  TAKE(power);
  TAKE(table);
  target.band = take_radio_axis(fields, "band.");
  for (int k = 0; k < kMostAxes; ++k) target.axes[k] = take_radio_axis(fields, axis_prefix(k));
  return target;
}

inline Geometry take_geometry(Fields& fields, const std::string& prefix) {
  Geometry target;
  TAKE(stations);
  TAKE(arrival_axis);
  TAKE(places);
  TAKE(angles);
  TAKE(sources);
  TAKE(los_variances);
  TAKE(lateness);
  TAKE(mirrors);
  TAKE(d_places);
  TAKE(d_angles);
  TAKE(d_los_variances);
  TAKE(d_lateness);
  TAKE(d_sources);
  TAKE(d_mirrors);
  target.near_field = take_double(fields, prefix + "near_field");
  return target;
}

inline BandAxis take_axis(Fields& fields, const std::string& prefix) {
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
  TAKE(matched_odd);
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
  TAKE(d_log_snr);
  target.geometry = take_geometry(fields, "geometry.");
  for (int k = 0; k < kMostAxes; ++k) target.axes[k] = take_axis(fields, axis_prefix(k));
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
