#include "codegen/interface.hpp"

#include "codegen/text.hpp"

namespace flexplore::detail::codegen {
namespace {

constexpr std::string_view kDeclarations =
    R"(void @_`what`(const `real`* x, const `real`* u, `real`* `result`);
void @_`what`_jacobian(const `real`* x, const `real`* u, `real`* `result`, `real`* by_x, `real`* by_u);
void @_`what`_hessian(const `real`* x, const `real`* u, const `real`* multipliers, `real`* hessian);
void @_`what`_with(const `real`* parameters, const `real`* x, const `real`* u, `real`* `result`);
void @_`what`_jacobian_with(const `real`* parameters, const `real`* x, const `real`* u,
    `real`* `result`, `real`* by_x, `real`* by_u);
void @_`what`_hessian_with(const `real`* parameters, const `real`* x, const `real`* u,
    const `real`* multipliers, `real`* hessian);
)";

constexpr std::string_view kDefinitions = R"(
/* Each result's second derivative in entries j and k of (x, u). */
static void `what`_bend(pointers p, const real* x, const real* u, long j, long k, real* bends) {
  real xs[4L * NX] = {0}, us[4L * NU + 1] = {0}, y[4L * `size`];
  for (long i = 0; i < NX; ++i) xs[i] = x[i], xs[NX + i] = (real)(i == j), xs[2 * NX + i] = (real)(i == k);
  for (long i = NX; i < NZ; ++i) {
    us[i - NX] = u[i - NX], us[NU + i - NX] = (real)(i == j), us[2 * NU + i - NX] = (real)(i == k);
  }
  `what`_twice(p, xs, us, y);
  for (long i = 0; i < `size`; ++i) bends[i] = y[3L * `size` + i];
}

void @_`what`_with(const real* parameters, const real* x, const real* u, real* y) {
  const real* p[POINTERS];
  real result[`size`];
  find_parameters(parameters, p);
  `what`_at(p, x, u, result);
  for (long i = 0; i < `size`; ++i) y[i] = result[i];
}

void @_`what`_jacobian_with(const real* parameters, const real* x, const real* u, real* y,
    real* by_x, real* by_u) {
  const real* p[POINTERS];
  real result[`size`], slopes[`size`L * NZ];
  find_parameters(parameters, p);
  `what`_slopes(p, x, u, result, slopes);
  for (long i = 0; i < `size`; ++i) {
    if (y) y[i] = result[i];
    for (long j = 0; by_x && j < NX; ++j) by_x[i * NX + j] = slopes[i * NZ + j];
    for (long j = NX; by_u && j < NZ; ++j) by_u[i * NU + j - NX] = slopes[i * NZ + j];
  }
}

void @_`what`_hessian_with(const real* parameters, const real* x, const real* u,
    const real* multipliers, real* hessian) {
  const real* p[POINTERS];
  real bends[`size`];
  find_parameters(parameters, p);
  for (long j = 0; j < NZ; ++j) {
    for (long k = 0; k <= j; ++k) {
      real sum = 0;
      `what`_bend(p, x, u, j, k, bends);
      for (long i = 0; i < `size`; ++i) sum += chain(multipliers[i], bends[i]);
      hessian[j * NZ + k] = hessian[k * NZ + j] = sum;
    }
  }
}

void @_`what`(const real* x, const real* u, real* y) { @_`what`_with(0, x, u, y); }

void @_`what`_jacobian(const real* x, const real* u, real* y, real* by_x, real* by_u) {
  @_`what`_jacobian_with(0, x, u, y, by_x, by_u);
}

void @_`what`_hessian(const real* x, const real* u, const real* multipliers, real* hessian) {
  @_`what`_hessian_with(0, x, u, multipliers, hessian);
}
)";

}  // namespace

std::string declare_interface(const Offered& function) {
  return filled(kDeclarations, {{"what", function.what}, {"result", function.result}});
}

Code write_interface(const Offered& function, int states, int inputs) {
  return {filled(kDefinitions, {{"what", function.what}, {"size", std::to_string(function.size)}}),
          (function.size + 4.0) * (states + inputs + 5.0)};
}

}  // namespace flexplore::detail::codegen
