// Apart from the other formats, because the JSON library is slow to compile.

#include <nlohmann/json.hpp>

#include "report/records.hpp"

namespace flexplore::report {
namespace {

using Json = nlohmann::ordered_json;

void add_fields(Json& object, const Record& record) {
  for (const auto& field : record) {
    std::visit([&](const auto& value) { object[field.first] = value; }, field.second);
  }
}

}  // namespace

std::string to_json(const Record& fields, const std::vector<Record>& rows) {
  Json object{{kFormatVersionName, kFormatVersion}};
  add_fields(object, fields);
  for (const Record& row : rows) add_fields(object["rows"].emplace_back(), row);
  return object.dump(-1, ' ', false, Json::error_handler_t::replace) + '\n';
}

}  // namespace flexplore::report
