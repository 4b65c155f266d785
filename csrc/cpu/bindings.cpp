// The module aislam._cpu. It takes addresses and sizes, so it needs no libtorch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "../fields.h"
#include "problem.h"

namespace py = pybind11;
using aislam::Problem;

namespace {

struct Build {
  std::string name;
  void (*run)(const Problem&);
  double (*peak)();
};

// The builds that this processor can run, fastest first.
std::vector<Build> usable_builds() {
  std::vector<Build> builds;
#ifdef AISLAM_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl")) {
      builds.push_back({"avx512", aislam::avx512::run, aislam::avx512::peak});
    }
    builds.push_back({"avx2", aislam::avx2::run, aislam::avx2::peak});
  }
#endif
  builds.push_back({"portable", aislam::portable::run, aislam::portable::peak});
  return builds;
}

const Build& find(const std::string& name) {
  static const std::vector<Build> builds = usable_builds();
  for (const Build& build : builds) {
    if (build.name == name) return build;
  }
  throw py::value_error("this processor cannot run the instruction set '" + name + "'");
}

}  // namespace

PYBIND11_MODULE(_cpu, m) {
  using Self = Problem;
  py::class_<Problem> fields(m, "Problem", py::module_local());
  fields.def(py::init<>());
  SHARED_FIELDS;
  FIELD(threads), FIELD(spectrum), FIELD(gains), FIELD(z), FIELD(stations), FIELD(places), FIELD(angles);
  FIELD(los_variances), FIELD(sources), FIELD(near_field);

  m.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Build& build : usable_builds()) names.push_back(build.name);
    return names;
  });
  m.def(
      "run", [](const std::string& name, const Problem& p) { find(name).run(p); },
      py::call_guard<py::gil_scoped_release>());
  m.def("peak", [](const std::string& name) { return find(name).peak(); });
}
