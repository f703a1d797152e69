#include "codegen/casadi.hpp"

#include "codegen/text.hpp"

namespace flexplore::detail::codegen {
namespace {

constexpr std::string_view kCasadiShared = R"(
/* CasADi's external functions. They take doubles, and matrices column by column. A null argument is
   zero, and a null result is not wanted. A shape is the rows, the columns, and 1 for dense. */
#ifndef `NAME`_NO_CASADI

typedef long long casadi_index;
static const casadi_index shape_of_x[] = {NX, 1, 1}, shape_of_u[] = {NU, 1, 1};

static void from_casadi(const double** arguments, real* z) {
  for (long i = 0; i < NX; ++i) z[i] = arguments[0] ? (real)arguments[0][i] : 0;
  for (long i = NX; i < NZ; ++i) z[i] = arguments[1] ? (real)arguments[1][i - NX] : 0;
}

static void to_casadi(const real* from, long rows, long columns, long stride, double* to) {
  for (long j = 0; to && j < columns; ++j) {
    for (long i = 0; i < rows; ++i) to[j * rows + i] = (double)from[i * stride + j];
  }
}

/* Declares f, and defines what CasADi asks about it. names and shapes have the inputs first. */
#define DESCRIBE(f, inputs, outputs, names, shapes) \
  casadi_index f##_n_in(void); \
  casadi_index f##_n_out(void); \
  const char* f##_name_in(casadi_index i); \
  const char* f##_name_out(casadi_index i); \
  const casadi_index* f##_sparsity_in(casadi_index i); \
  const casadi_index* f##_sparsity_out(casadi_index i); \
  int f##_work(casadi_index* arg, casadi_index* res, casadi_index* iw, casadi_index* w); \
  casadi_index f##_n_in(void) { return inputs; } \
  casadi_index f##_n_out(void) { return outputs; } \
  const char* f##_name_in(casadi_index i) { return i >= 0 && i < inputs ? names[i] : 0; } \
  const char* f##_name_out(casadi_index i) { return i >= 0 && i < outputs ? names[inputs + i] : 0; } \
  const casadi_index* f##_sparsity_in(casadi_index i) { \
    return i >= 0 && i < inputs ? shapes[i] : 0; \
  } \
  const casadi_index* f##_sparsity_out(casadi_index i) { \
    return i >= 0 && i < outputs ? shapes[inputs + i] : 0; \
  } \
  int f##_work(casadi_index* arg, casadi_index* res, casadi_index* iw, casadi_index* w) { \
    if (arg) *arg = inputs; \
    if (res) *res = outputs; \
    if (iw) *iw = 0; \
    if (w) *w = 0; \
    return 0; \
  } \
  int f(const double** arguments, double** results, casadi_index* iw, double* w, int memory)
)";

constexpr std::string_view kCasadiFunction = R"(
static const casadi_index `what`_shape[] = {`size`, 1, 1}, `what`_unread[] = {`size`, 1, 0, 0};
static const casadi_index `what`_by_x[] = {`size`, NX, 1}, `what`_by_u[] = {`size`, NU, 1};
static const char* const `what`_names[] = {"x", "u", "`result`"};
static const casadi_index* const `what`_shapes[] = {shape_of_x, shape_of_u, `what`_shape};
static const char* const `what`_slope_names[] = {
  "x", "u", "out_`result`", "jac_`result`_x", "jac_`result`_u"};
static const casadi_index* const `what`_slope_shapes[] = {
  shape_of_x, shape_of_u, `what`_unread, `what`_by_x, `what`_by_u};

DESCRIBE(@_casadi_`what`, 2, 1, `what`_names, `what`_shapes);
int @_casadi_`what`(const double** arguments, double** results, casadi_index* iw, double* w,
    int memory) {
  real z[NZ + 1] = {0}, y[`size`];
  (void)iw, (void)w, (void)memory;
  from_casadi(arguments, z);
  @_`what`(z, z + NX, y);
  to_casadi(y, `size`, 1, 1, results[0]);
  return 0;
}

DESCRIBE(jac_@_casadi_`what`, 3, 2, `what`_slope_names, `what`_slope_shapes);
int jac_@_casadi_`what`(const double** arguments, double** results, casadi_index* iw, double* w,
    int memory) {
  real z[NZ + 1] = {0}, y[`size`], slopes[`size`L * NZ];
  (void)iw, (void)w, (void)memory;
  from_casadi(arguments, z);
  `what`_slopes(z, z + NX, y, slopes);
  to_casadi(slopes, `size`, NX, NZ, results[0]);
  to_casadi(slopes + NX, `size`, NU, NZ, results[1]);
  return 0;
}
)";

}  // namespace

std::string write_casadi(const std::vector<Offered>& functions) {
  std::string text(kCasadiShared);
  for (const auto& [what, result, size] : functions) {
    text += filled(kCasadiFunction,
                   {{"what", what}, {"result", result}, {"size", std::to_string(size)}});
  }
  return text + "\n#endif\n";
}

}  // namespace flexplore::detail::codegen
