// Shorthand for exposing a struct `Self` through the pybind11 class `fields`.
#pragma once

#define FIELD(name) fields.def_readwrite(#name, &Self::name)

// What the CPU and CUDA problems have in common.
#define SHARED_FIELDS                                                                                  \
  FIELD(is_double), FIELD(project_los), FIELD(batch), FIELD(particles), FIELD(paths), FIELD(bins),     \
      FIELD(antennas), FIELD(dims), FIELD(frequencies), FIELD(positions), FIELD(noise), FIELD(delays), \
      FIELD(directions), FIELD(variances), FIELD(value), FIELD(d_value), FIELD(d_delays),              \
      FIELD(d_directions), FIELD(d_variances), FIELD(d_noise), FIELD(d_matched), FIELD(d_power),       \
      FIELD(d_array)
