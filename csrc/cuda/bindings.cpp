// The module aislam._cuda. It takes addresses and sizes, so it needs no libtorch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "problem.h"

namespace py = pybind11;

PYBIND11_MODULE(_cuda, m) {
  m.def("unavailable", aislam::gpu::unavailable);
  m.def("run", aislam::gpu::run, py::call_guard<py::gil_scoped_release>());
}
