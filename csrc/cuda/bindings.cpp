// The module aislam._cuda. It takes addresses and sizes, so it needs no libtorch.
#include <pybind11/pybind11.h>

#include "problem.h"

namespace py = pybind11;

PYBIND11_MODULE(_cuda, m) {
  using Self = aislam::gpu::Problem;
  py::class_<Self> fields(m, "Problem", py::module_local());
  fields.def(py::init<>());
  GPU_FIELDS;
  m.def("unavailable", aislam::gpu::unavailable);
  m.def("run", aislam::gpu::run, py::call_guard<py::gil_scoped_release>());
}
