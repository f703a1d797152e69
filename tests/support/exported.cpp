#include "support/exported.hpp"

#include <dlfcn.h>
#include <fmt/format.h>

#include <cstdlib>
#include <set>

#include "compiled/tape.hpp"
#include "flexplore/export.hpp"
#include "model/state.hpp"
#include "support/test.hpp"

namespace test {
namespace {

using flexplore::Matrix;
using flexplore::Vector;
using flexplore::detail::Op;
using RowMajor = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Jacobian = void(const double*, const double*, double*, double*, double*);
using Hessian = void(const double*, const double*, const double*, double*);

/// Each entry is close, or is not finite on both sides.
bool agree(const Matrix& ours, const Matrix& engines) {
  const auto close = (ours - engines).array().abs() <= 1e-11 * (1 + engines.array().abs());
  return engines.array().isFinite().select(close, !ours.array().isFinite()).all();
}

void check_function(const flexplore::Model& model, Jacobian* function, const Matrix& points) {
  const int d = model.states(), m = model.inputs();
  for (Eigen::Index i = 0; i < points.rows(); ++i) {
    const Vector z = points.row(i).transpose();
    Matrix expected(d, 1 + d + m), found(d, 1 + d + m);
    model.slopes(z, Matrix::Identity(d + m, d + m), expected.col(0), expected.rightCols(d + m));
    RowMajor by_x(d, d), by_u(d, m);
    function(z.data(), z.data() + d, found.data(), by_x.data(), by_u.data());
    found.rightCols(d + m) << by_x, by_u;
    CHECK_MESSAGE(agree(found, expected), "at point ", i, ":\n", found, "\nagainst\n", expected);
  }
}

/// Against central differences of the engine's Jacobian, where two widths of those agree.
int check_hessian(const flexplore::Model& model, Hessian* function, const Matrix& points) {
  const int d = model.states(), size = d + model.inputs();
  const Vector multipliers = Vector::LinSpaced(d, 1, 2);
  int compared = 0;
  for (Eigen::Index i = 0; i < points.rows(); ++i) {
    const Vector z = points.row(i).transpose();
    const auto differences = [&](double width) {
      Matrix bends = Matrix::Zero(size, size), slopes(d, size);
      Vector rate(d);
      for (int j = 0; j < 2 * size; ++j) {
        const double step = j % 2 == 0 ? width : -width;
        model.slopes(z + step * Vector::Unit(size, j / 2), Matrix::Identity(size, size), rate,
                     slopes);
        bends.col(j / 2) += slopes.transpose() * multipliers / (2 * step);
      }
      return bends;
    };
    const Matrix fine = differences(1e-6), coarse = differences(1e-4);
    // A kink that lies on the point spoils only some entries, and then not symmetrically.
    if (!((fine - coarse.transpose()).norm() <= 1e-5 * (1 + fine.norm()))) continue;
    Matrix found(size, size);
    function(z.data(), z.data() + d, multipliers.data(), found.data());
    if (!found.allFinite()) continue;
    CHECK_MESSAGE((found - fine).norm() <= 1e-4 * (1 + fine.norm()), "at point ", i, ":\n", found,
                  "\nagainst\n", fine);
    ++compared;
  }
  return compared;
}

}  // namespace

void check_exports(const std::vector<flexplore::Model>& models,
                   const std::vector<std::string>& names, const Matrix& points) {
  const Folder folder;
  std::string command =
      fmt::format("cc -std=c99 -pedantic -Wall -Wextra -Werror -shared -fPIC -o '{}'",
                  (folder / "all.so").string());
  std::set<Op> used;
  for (std::size_t i = 0; i < models.size(); ++i) {
    CAPTURE(names[i]);
    const auto files = export_c(models[i], folder / "c", {fmt::format("m{}", i), 0.1}).files;
    command += fmt::format(" -DM{}_NO_CASADI '{}'", i, files[0].string());
    const auto graph = flexplore::detail::state_of(models[i]).source->record().graph;
    for (const auto& in : flexplore::detail::Tape(graph.value()).program) used.insert(in.op);
  }
#define CHECK_USED(name) CHECK(used.contains(Op::name));
  FLEXPLORE_UNARY_OPERATORS(CHECK_USED)
  FLEXPLORE_FLAT_UNARY_OPERATORS(CHECK_USED)
  FLEXPLORE_COMPARISONS(CHECK_USED)
  FLEXPLORE_BINARY_OPERATORS(CHECK_USED)

  REQUIRE(std::system((command + " -lm").c_str()) == 0);
  const std::shared_ptr<void> library(dlopen((folder / "all.so").c_str(), RTLD_NOW), dlclose);
  REQUIRE(library != nullptr);
  for (std::size_t i = 0; i < models.size(); ++i) {
    CAPTURE(names[i]);
    void* const function = dlsym(library.get(), fmt::format("m{}_rate_jacobian", i).c_str());
    REQUIRE(function != nullptr);
    check_function(models[i], reinterpret_cast<Jacobian*>(function), points);
    void* const hessian = dlsym(library.get(), fmt::format("m{}_rate_hessian", i).c_str());
    REQUIRE(hessian != nullptr);
    CHECK(check_hessian(models[i], reinterpret_cast<Hessian*>(hessian), points) > 0);
  }
}

}  // namespace test
