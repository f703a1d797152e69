#include "codegen/casadi.hpp"

#include <fmt/format.h>

#include <array>
#include <map>

#include "codegen/text.hpp"

namespace flexplore::detail::codegen {
namespace {

constexpr std::string_view kCasadiShared = R"(
/* CasADi's external functions. They take doubles, and matrices column by column. A null argument is
   zero, and a null result is not wanted. A shape is the rows, the columns, and 1 for dense or
   zeros for empty. */
#ifndef `NAME`_NO_CASADI

typedef long long casadi_index;

static void from_casadi(const double** arguments, real* z) {
  for (long i = 0; i < NX; ++i) z[i] = arguments[0] ? (real)arguments[0][i] : 0;
  for (long i = NX; i < NZ; ++i) z[i] = arguments[1] ? (real)arguments[1][i - NX] : 0;
}

/* The parameters are read where they are, unless they must be converted. */
#define ROOM (sizeof(real) == sizeof(double) ? 1 : NP + 1)
static const real no_parameters[NP + 1] = {0};
static const real* parameters_from(const double* given, real* room) {
  if (!given) return no_parameters;
  if (sizeof(real) == sizeof(double)) return (const real*)(const void*)given;
  for (long i = 0; i < NP; ++i) room[i] = (real)given[i];
  return room;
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

/// The work of a function, and of its first and second derivatives.
constexpr std::string_view kCasadiWork = R"(
static int `what`_for_casadi(const real* parameters, const double** arguments, double** results) {
  real z[NZ + 1] = {0}, y[`size`];
  from_casadi(arguments, z);
  @_`what`_with(parameters, z, z + NX, y);
  to_casadi(y, `size`, 1, 1, results[0]);
  return 0;
}

static int jac_`what`_for_casadi(const real* parameters, const double** arguments, double* by_x,
    double* by_u) {
  const real* p[POINTERS];
  real z[NZ + 1] = {0}, y[`size`], slopes[`size`L * NZ];
  find_parameters(parameters, p);
  from_casadi(arguments, z);
  `what`_slopes(p, z, z + NX, y, slopes);
  to_casadi(slopes, `size`, NX, NZ, by_x);
  to_casadi(slopes + NX, `size`, NU, NZ, by_u);
  return 0;
}

/* of_x has the slopes of by_x in x and in u, and of_u those of by_u. */
static int jac_jac_`what`_for_casadi(const real* parameters, const double** arguments,
    double** of_x, double** of_u) {
  const real* p[POINTERS];
  real z[NZ + 1] = {0}, bends[`size`];
  find_parameters(parameters, p);
  from_casadi(arguments, z);
  for (long j = 0; j < NZ; ++j) {
    for (long k = 0; k <= j; ++k) {
      `what`_bend(p, z, z + NX, j, k, bends);
      for (int turn = 0; turn < 2; ++turn) {
        const long first = turn ? j : k, second = turn ? k : j;
        const long place = first < NX ? (second < NX ? second : second - NX) * NX + first
                                      : (second < NX ? second : second - NX) * NU + first - NX;
        double* const to = (first < NX ? of_x : of_u)[second >= NX];
        if (to) to_casadi(bends, `size`, 1, 1, to + place * `size`);
      }
    }
  }
  return 0;
}
)";

constexpr std::string_view kCasadiFunction = R"(
`tables`DESCRIBE(`name`, `inputs`, `outputs`, `table`_names, `table`_shapes);
int `name`(const double** arguments, double** results, casadi_index* iw, double* w,
    int memory) {
`room`  (void)iw, (void)w, (void)memory;
  return `call`;
}
)";

/// A matrix among a function's arguments and results. Its sizes are C.
struct Slot {
  std::string name, rows, columns = "1";
  bool is_empty = false;   ///< it has no entries: it is not read, or always zero
  bool is_varied = false;  ///< for an argument: derivatives in it are given
};

struct Signature {
  /// As CasADi forms it: the results become further arguments, and each result has a block for
  /// each argument.
  [[nodiscard]] Signature derivative() const {
    Signature next{arguments, {}};
    for (const Slot& result : results) {
      next.arguments.push_back({"out_" + result.name, result.rows, result.columns, true});
      for (const Slot& argument : arguments) {
        next.results.push_back({fmt::format("jac_{}_{}", result.name, argument.name),
                                fmt::format("{} * {}", result.rows, result.columns),
                                fmt::format("{} * {}", argument.rows, argument.columns),
                                result.is_empty || !argument.is_varied});
      }
    }
    return next;
  }

  std::vector<Slot> arguments, results;
};

/// Writes each shape once.
class Shapes {
 public:
  std::string tables_of(const Signature& signature, const std::string& table) {
    std::string text, names, shapes;
    for (const auto* slots : {&signature.arguments, &signature.results}) {
      for (const Slot& slot : *slots) {
        const std::string shape =
            slot.is_empty ? fmt::format("[{1} + 3] = {{{0}, {1}}}", slot.rows, slot.columns)
                          : fmt::format("[] = {{{}, {}, 1}}", slot.rows, slot.columns);
        const auto [entry, added] = numbers_.try_emplace(shape, numbers_.size());
        if (added)
          text += fmt::format("static const casadi_index shape_{}{};\n", entry->second, shape);
        names += fmt::format("\n  \"{}\",", slot.name);
        shapes += fmt::format(" shape_{},", entry->second);
      }
    }
    return text + fmt::format(
                      "static const char* const {0}_names[] = {{{1}}};\nstatic const casadi_index* "
                      "const {0}_shapes[] = {{{2}}};\n",
                      table, names, shapes);
  }

 private:
  std::map<std::string, std::size_t> numbers_;
};

std::string write_forms(const Offered& function, bool takes_parameters, Shapes& shapes) {
  Signature signature{{{"x", "NX", "1", false, true}, {"u", "NU", "1", false, true}},
                      {{function.result, std::to_string(function.size)}}};
  if (takes_parameters)
    signature.arguments.insert(signature.arguments.begin(), {"parameters", "NP"});
  const std::size_t x = takes_parameters ? 1 : 0, width = signature.arguments.size() + 1;
  const std::string suffix = function.what + (takes_parameters ? "_with" : "");
  const std::array results{
      std::string("results"), fmt::format("results[{}], results[{}]", x, x + 1),
      fmt::format("results + {}, results + {}", x * width + x, (x + 1) * width + x)};
  std::string text, prefix;
  for (const std::string& wanted : results) {
    text += filled(kCasadiFunction,
                   {{"tables", shapes.tables_of(signature, prefix + suffix)},
                    {"table", prefix + suffix},
                    {"name", fmt::format("{}@_casadi_{}", prefix, suffix)},
                    {"inputs", std::to_string(signature.arguments.size())},
                    {"outputs", std::to_string(signature.results.size())},
                    {"room", takes_parameters ? "  real room[ROOM];\n" : ""},
                    {"call", fmt::format("{}{}_for_casadi({}, {})", prefix, function.what,
                                         takes_parameters
                                             ? "parameters_from(arguments[0], room), arguments + 1"
                                             : "0, arguments",
                                         wanted)}});
    signature = signature.derivative();
    prefix += "jac_";
  }
  return text;
}

}  // namespace

std::string write_casadi(const std::vector<Offered>& functions) {
  std::string text(kCasadiShared);
  Shapes shapes;
  for (const Offered& function : functions) {
    text += filled(kCasadiWork, {{"what", function.what}, {"size", std::to_string(function.size)}});
    for (const bool takes_parameters : {false, true})
      text += write_forms(function, takes_parameters, shapes);
  }
  return text + "\n#endif\n";
}

}  // namespace flexplore::detail::codegen
