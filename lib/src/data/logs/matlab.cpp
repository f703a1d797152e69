#include "data/logs/matlab.hpp"

#include "data/logs/formats.hpp"

#if FLEXPLORE_HAS_MATIO

#include <matio.h>

#include <algorithm>
#include <optional>

#include "data/logs/cells.hpp"
#include "data/logs/matlab_check.hpp"
#include "data/logs/text.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using MatVariable = std::shared_ptr<matvar_t>;

constexpr int kDeepestStruct = 8;
/// Simulink has a struct for each signal. A longer array has one for each row.
constexpr std::size_t kLongestStructArray = 64;

std::optional<Element> element_of(const matvar_t& variable) {
  const matio_classes type = variable.class_type;
  if (type < MAT_C_DOUBLE || type > MAT_C_UINT64 || variable.isComplex != 0) return std::nullopt;
  // From int8 on, the classes are signed and unsigned in turn.
  const char kind = type <= MAT_C_SINGLE ? 'f' : ((type - MAT_C_INT8) % 2 == 0 ? 'i' : 'u');
  return Element{kind, Mat_SizeOfClass(type)};
}

/// Lists what one variable holds.
class MatLister {
 public:
  MatLister(const std::shared_ptr<mat_t>& file, const std::string& name, std::vector<Array>& arrays)
      : file_(file), name_(name), arrays_(arrays) {}

  /// `variable` has been read without its numbers.
  void add(const MatVariable& variable, const std::string& path, int depth) {
    require(arrays_.size() < kColumnLimit, "{}: more than {} variables", name_, kColumnLimit);
    std::vector<std::size_t> sides;
    if (variable->dims != nullptr) sides.assign(variable->dims, variable->dims + variable->rank);
    std::erase(sides, 1);
    if (variable->class_type == MAT_C_STRUCT && depth < kDeepestStruct) {
      if (sides.empty()) return add_fields(variable, 0, path, depth);
      if (sides.size() == 1 && sides[0] <= kLongestStructArray) {
        for (std::size_t i = 0; i < sides[0]; ++i) {
          add_fields(variable, i, fmt::format("{}[{}]", path, i), depth);
        }
        return;
      }
    }
    Array& array = arrays_.emplace_back(Array{.name = path});
    const std::optional<Element> element = element_of(*variable);
    if (!element || sides.size() > 2) {
      array.problem =
          "is not a vector or a matrix of real numbers; save it as one, or a table as CSV with "
          "writetable";
      return;
    }
    sides.resize(2, 1);
    array.rows = sides[0];
    array.columns = sides[1];
    array.element = *element;
    array.row_stride = element->size;
    array.column_stride = element->size * array.rows;
    const double bytes = static_cast<double>(array.rows) * static_cast<double>(array.columns) *
                         static_cast<double>(element->size);
    if (bytes > static_cast<double>(kArrayBytesLimit)) {
      array.problem = fmt::format("is beyond the limit of {} bytes", kArrayBytesLimit);
    }
    array.load = [file = file_, variable, bytes, what = fmt::format("{}: {}", name_, quote(path))] {
      require_memory(what, bytes);
      const bool read =
          variable->data != nullptr || Mat_VarReadDataAll(file.get(), variable.get()) == 0;
      require(read && variable->data != nullptr && static_cast<double>(variable->nbytes) == bytes,
              "{} is damaged", what);
      return std::shared_ptr<const char>(variable, static_cast<const char*>(variable->data));
    };
  }

 private:
  void add_fields(const MatVariable& variable, std::size_t index, const std::string& path,
                  int depth) {
    if (variable->data == nullptr) return;
    for (std::size_t i = 0; i < Mat_VarGetNumberOfFields(variable.get()); ++i) {
      matvar_t* field = Mat_VarGetStructFieldByIndex(variable.get(), i, index);
      if (field == nullptr || field->name == nullptr) continue;
      add(MatVariable(variable, field), path + "." + field->name, depth + 1);
    }
  }

  const std::shared_ptr<mat_t>& file_;
  const std::string& name_;
  std::vector<Array>& arrays_;
};

}  // namespace

std::vector<Array> list_matlab(const std::filesystem::path& file, const std::string& name) {
  mat_t* opened = Mat_Open(file.c_str(), MAT_ACC_RDONLY);
  require(opened != nullptr, "{}: this MATLAB file is damaged or cut off", name);
  const std::shared_ptr<mat_t> handle(opened, Mat_Close);
  if (Mat_GetVersion(opened) == MAT_FT_MAT5) require_sound_matlab(file, name);
  std::vector<Array> arrays;
  MatLister lister(handle, name, arrays);
  while (matvar_t* next = Mat_VarReadNextInfo(opened)) {
    // A variable of version 7.3 must be freed before its file is closed.
    const MatVariable variable(next, [handle](matvar_t* read) { Mat_VarFree(read); });
    if (next->name != nullptr && *next->name != 0) lister.add(variable, next->name, 0);
  }
  return arrays;
}

}  // namespace flexplore::detail

#endif
