#pragma once

#include <nlohmann/json.hpp>

#include "archives/pt2.hpp"

namespace flexplore::detail::pt2 {

using Json = nlohmann::json;

/// The list of a folder's raw tensors.
struct Payloads {
  std::string folder;
  const Json& config;
};

/// Reads an exported program. Its stored tensors are not yet held against their payloads. Throws
/// BadInput, or Json::exception where the structure is not the schema's.
Program read_program(const Json& program, const Payloads& weights, const Payloads& constants);

/// Throws BadInput unless read_program knows this program's schema and set of operators.
void check_versions(const Json& program);

}  // namespace flexplore::detail::pt2
