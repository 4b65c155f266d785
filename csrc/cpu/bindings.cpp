// The module aislam._cpu. It reads addresses and sizes from Python objects, so it needs no libtorch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <cstdlib>
#include <string>
#include <utility>

#include "problem.h"

namespace py = pybind11;
using namespace aislam;

// object.name, with the name made once. A small call would otherwise spend more time here than in its kernel.
#define FIELD(object, name)                                    \
  field(object, [] {                                           \
    static PyObject* text = PyUnicode_InternFromString(#name); \
    return text;                                               \
  }())

namespace {

struct Build {
  std::string name;
  double (*run)(const Problem&);
  void (*beams)(const Beams&);
  double (*peak)();
};

// The builds that this processor can run, fastest first.
std::vector<Build> usable_builds() {
  std::vector<Build> builds;
#ifdef AISLAM_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl")) {
      builds.push_back({"avx512", avx512::run, avx512::beams, avx512::peak});
    }
    builds.push_back({"avx2", avx2::run, avx2::beams, avx2::peak});
  }
#endif
  builds.push_back({"portable", portable::run, portable::beams, portable::peak});
  return builds;
}

std::string environment(const char* name) {
  const char* value = std::getenv(name);
  return value ? value : "";
}

// The fastest build, unless AISLAM_ISA names another.
const Build& chosen_build() {
  static const std::vector<Build> builds = usable_builds();
  const std::string name = environment("AISLAM_ISA");
  for (const Build& build : builds) {
    if (name.empty() || build.name == name) return build;
  }
  throw py::value_error("this processor cannot run the instruction set '" + name + "'");
}

Way chosen_way() {
  const std::string name = environment("AISLAM_WAY");
  if (name.empty()) return Way::kFastest;
  if (name == "particles") return Way::kParticles;
  if (name == "factored") return Way::kFactored;
  if (name == "formed") return Way::kFormed;
  throw py::value_error("AISLAM_WAY must be 'particles', 'factored' or 'formed', not '" + name + "'");
}

py::object owned(PyObject* object) {
  if (!object) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(object);
}

py::object field(py::handle object, PyObject* name) { return owned(PyObject_GetAttr(object.ptr(), name)); }

py::object called(py::handle method) { return owned(PyObject_CallNoArgs(method.ptr())); }

int64_t integer(py::handle number) {
  const int64_t value = PyLong_AsLongLong(number.ptr());
  if (value == -1 && PyErr_Occurred()) throw py::error_already_set();
  return value;
}

Address address(py::handle tensor) {
  if (tensor.is_none()) return 0;
  const Address at = integer(called(FIELD(tensor, data_ptr)));
  if (!at) throw py::value_error("a tensor that has no memory was passed to the 'cpu' backend");
  return at;
}

Numbers numbers(py::handle tensor) {
  if (tensor.is_none()) return {};
  const py::object type = FIELD(tensor, dtype);
  const bool is_complex = FIELD(type, is_complex).ptr() == Py_True;
  const bool is_double = integer(FIELD(type, itemsize)) == (is_complex ? 16 : 8);
  return {address(tensor), is_double, is_complex};
}

void read_sizes(Problem& p, py::handle sizes) {
  p.batch = integer(FIELD(sizes, batch));
  p.particles = integer(FIELD(sizes, particles));
  p.snapshots = integer(FIELD(sizes, snapshots));
  p.paths = integer(FIELD(sizes, paths));
  p.sharing = integer(FIELD(sizes, sharing));
  const py::object los = FIELD(sizes, los);
  if (!PyUnicode_CompareWithASCIIString(los.ptr(), "unprojected")) p.los = Los::kUnprojected;
  if (!PyUnicode_CompareWithASCIIString(los.ptr(), "none")) p.los = Los::kNone;
  const py::tuple axes = FIELD(sizes, axes);
  if (axes.size() > kMostAxes) throw py::value_error("the 'cpu' backend takes at most four axes");
  p.axis_count = axes.size();
  for (int k = 0; k < p.axis_count; ++k) {
    const py::object axis = axes[k];
    p.axes[k].length = integer(FIELD(axis, length));
    p.axes[k].dims = integer(FIELD(axis, dims));
    p.axes[k].per_item = FIELD(axis, per_item).ptr() == Py_True;
  }
}

void read_inputs(Problem& p, py::handle x) {
  const Numbers z = numbers(FIELD(x, z));
  p.is_double = z.is_double;
  p.z = z.at;
  p.variances = address(FIELD(x, variances));
  p.noise = address(FIELD(x, noise));
  const py::tuple axes = FIELD(x, axes);
  for (int k = 0; k < p.axis_count; ++k) {
    const py::object axis = axes[k];
    p.axes[k].paths = address(FIELD(axis, paths));
    p.axes[k].positions = numbers(FIELD(axis, positions));
    p.axes[k].gains = numbers(FIELD(axis, gains));
    p.axes[k].scale = PyFloat_AsDouble(FIELD(axis, scale).ptr());
  }
}

void read_outputs(Problem& p, py::handle outputs) {
  p.value = address(FIELD(outputs, value));
  p.amplitudes = address(FIELD(outputs, amplitudes));
  p.d_value = address(FIELD(outputs, d_value));
  p.saved = address(FIELD(outputs, saved));
  if (!p.d_value) return;
  p.value_too = std::exchange(p.value, 0);
  const py::object gradients = FIELD(outputs, gradients);
  p.d_z = address(FIELD(gradients, z));
  p.d_variances = address(FIELD(gradients, variances));
  p.d_noise = address(FIELD(gradients, noise));
  const py::tuple axes = FIELD(gradients, axes);
  for (int k = 0; k < p.axis_count; ++k) {
    const py::object axis = axes[k];
    p.axes[k].d_paths = address(FIELD(axis, paths));
    p.axes[k].d_positions = address(FIELD(axis, positions));
    p.axes[k].d_gains = address(FIELD(axis, gains));
  }
}

void read_geometry(Geometry& to, py::handle geometry) {
  to.places = address(FIELD(geometry, places));
  to.angles = address(FIELD(geometry, angles));
  to.sources = address(FIELD(geometry, sources));
  to.los_variances = address(FIELD(geometry, los_variances));
  to.lateness = address(FIELD(geometry, lateness));
  to.mirrors = address(FIELD(geometry, mirrors));
  to.stations = integer(FIELD(geometry, stations));
  to.near_field = FIELD(geometry, near_field).cast<double>();
}

void read_geometry_gradients(Geometry& to, py::handle gradients) {
  to.d_places = address(FIELD(gradients, places));
  to.d_angles = address(FIELD(gradients, angles));
  to.d_los_variances = address(FIELD(gradients, los_variances));
  to.d_lateness = address(FIELD(gradients, lateness));
  to.d_sources = address(FIELD(gradients, sources));
  to.d_mirrors = address(FIELD(gradients, mirrors));
}

double run(int threads, py::handle x, py::handle sizes, py::handle outputs, py::handle geometry) {
  Problem p;
  p.threads = threads;
  p.way = chosen_way();
  read_sizes(p, sizes);
  read_inputs(p, x);
  read_outputs(p, outputs);
  if (!geometry.is_none()) read_geometry(p.geometry, geometry);
  if (p.is_traced() && p.d_value) read_geometry_gradients(p.geometry, FIELD(outputs, d_geometry));
  const Build& build = chosen_build();
  const py::gil_scoped_release unlocked;
  return build.run(p);
}

void beams(py::handle samples, py::handle places, py::handle antennas_at, py::handle points,
           py::handle powers, int64_t poses, int64_t cells, int64_t antennas, int64_t count,
           double cells_per_metre) {
  const Beams b = {
      address(samples), address(places), address(antennas_at), address(points), address(powers), poses, cells,
      antennas,         count,           cells_per_metre};
  const Build& build = chosen_build();
  const py::gil_scoped_release unlocked;
  build.beams(b);
}

}  // namespace

PYBIND11_MODULE(_cpu, m) {
  m.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Build& build : usable_builds()) names.push_back(build.name);
    return names;
  });
  m.def("instruction_set", [] { return chosen_build().name; });
  m.def("run", run);
  m.def("beams", beams);
  m.def("peak", [] { return chosen_build().peak(); });
}
