#include "python/native/arguments.hpp"

#include <nanobind/stl/string.h>

#include <algorithm>
#include <memory>

#include "python/native/twin.hpp"
#include "support/backend.hpp"
#include "support/require.hpp"

namespace flexplore::python {
namespace {

std::string string_in(nb::handle value) {
  const auto bytes = nb::cast<nb::bytes>(value);
  return {bytes.c_str(), bytes.size()};
}

/// Such as lr and learning_rate, for "--lr,--learning-rate".
std::vector<std::string> keywords_of(const cli::Flag& flag) {
  std::vector<std::string> names(1);
  for (const char letter : flag.name) {
    if (letter == ',') {
      names.emplace_back();
    } else if (letter != '-' || !names.back().empty()) {
      names.back() += letter == '-' ? '_' : letter;
    }
  }
  return names;
}

/// The memory of an array of doubles, if `values` is one and is contiguous.
class Doubles {
 public:
  Doubles(nb::handle values, int flags)
      : held_(PyObject_CheckBuffer(values.ptr()) != 0 &&
              PyObject_GetBuffer(values.ptr(), &view_, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) ==
                  0) {
    if (!held_) PyErr_Clear();
  }
  Doubles(const Doubles&) = delete;
  Doubles& operator=(const Doubles&) = delete;
  ~Doubles() {
    if (held_) PyBuffer_Release(&view_);
  }

  explicit operator bool() const { return held_ && view_.format == std::string_view("d"); }
  [[nodiscard]] Eigen::Map<Vector> numbers() const {
    return {static_cast<double*>(view_.buf), view_.len / view_.itemsize};
  }

 private:
  Py_buffer view_{};
  bool held_;
};

}  // namespace

void assign_keywords(const std::vector<cli::Flag>& flags, nb::handle job) {
  std::vector<bool> given(flags.size());
  for (const auto [key, value] : nb::cast<nb::dict>(job.attr("keywords"))) {
    const auto name = nb::cast<std::string>(key);
    const auto found = std::ranges::find_if(
        flags, [&](const cli::Flag& flag) { return std::ranges::count(keywords_of(flag), name); });
    detail::require(found != flags.end(), "unknown option {}", name);
    detail::require(!given[found - flags.begin()], "{} is given twice, under two names", name);
    given[found - flags.begin()] = true;

    const bool is_list = nb::isinstance<nb::list>(value);
    std::vector<std::string> words;
    if (is_list) {
      for (const nb::handle word : value) words.push_back(string_in(word));
    } else {
      words.push_back(string_in(value));
    }
    const bool takes_list = std::visit(
        []<class Field>(Field* /*field*/) {
          return requires { typename Field::allocator_type; } &&
                 !std::is_same_v<Field, std::string>;
        },
        found->target);
    detail::require(takes_list || words.size() == 1, "{} takes one value, not {}", name,
                    words.size());
    const bool is_switch = std::holds_alternative<bool*>(found->target);
    detail::require(is_switch == (words.at(0) == "True"), "{} {} True or False", name,
                    is_switch ? "must be" : "cannot be");
    // Only a flag with dashes is split at commas.
    cli::assign({is_list ? name : "--" + name, found->target, {}}, words);
  }
  for (std::size_t i = 0; i < flags.size(); ++i) {
    detail::require(given[i] || !flags[i].required, "{} is required", keywords_of(flags[i])[0]);
  }
}

cli::Materials materials_of(nb::handle job) {
  cli::Materials materials{.open = [job](const ModelOptions& options) {
    detail::checked(options);
    const nb::gil_scoped_acquire gil;
    try {
      return model_of_twin(job.attr("open")(options.states, options.inputs, options.observe),
                           options);
    } catch (nb::python_error& error) {
      throw Interrupted{std::move(error)};
    }
  }};
  materials.takes_any_order = nb::cast<bool>(job.attr("takes_any_order"));
  for (const auto [name, arrays] : nb::cast<nb::dict>(job.attr("logs"))) {
    detail::HeldArrays& held = materials.logs[string_in(name)];
    for (const auto [column, contents] : nb::cast<nb::dict>(arrays))
      held.emplace_back(nb::cast<std::string>(column), string_in(contents));
  }
  Vector target;
  read_numbers(job.attr("target"), target);
  materials.target.assign(target.begin(), target.end());
  return materials;
}

void read_numbers(nb::handle values, Vector& numbers) {
  if (const Doubles doubles(values, 0); doubles) {
    numbers = doubles.numbers();
    return;
  }
  static const nb::handle convert =
      nb::object(nb::module_::import_("flexplore._arrays").attr("numbers")).release();
  const nb::object converted = convert(values);
  const Doubles doubles(converted, 0);
  if (!doubles) throw std::logic_error("numbers() gave no contiguous array of doubles");
  numbers = doubles.numbers();
}

void write_numbers(VectorIn numbers, nb::handle array) {
  const Doubles doubles(array, PyBUF_WRITABLE);
  if (!doubles || doubles.numbers().size() != numbers.size())
    throw std::logic_error("the array for the result has another size or type");
  doubles.numbers() = numbers;
}

nb::list texts_of(const std::vector<std::string>& texts) {
  nb::list list;
  for (const std::string& text : texts) list.append(text_of(text));
  return list;
}

nb::tuple tuple_of(const report::Roles& roles) {
  return nb::make_tuple(texts_of(roles.physical), texts_of(roles.weights));
}

nb::list tuples_of(const std::vector<ParameterEstimate>& estimates, const report::Roles& roles) {
  nb::list list;
  for (const auto& [name, value, standard_error, identified] : estimates)
    list.append(
        nb::make_tuple(name, value, standard_error, identified, report::name_of(roles.of(name))));
  return list;
}

nb::list tuples_of(const std::vector<Finding>& findings, const report::Roles& roles) {
  nb::list list;
  for (const Finding& finding : findings) {
    list.append(nb::make_tuple(finding.kind, text_of(finding.where), finding.size,
                               finding.standard_error, tuples_of(finding.estimates, roles),
                               finding.tied, bytes_of(finding.curve.x), bytes_of(finding.curve.y)));
  }
  return list;
}

}  // namespace flexplore::python
