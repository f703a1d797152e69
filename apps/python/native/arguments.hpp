#pragma once

// What Python gives the library, and what it gets back.

#include <string_view>
#include <vector>

#include "cli/command.hpp"
#include "cli/materials.hpp"
#include "python/native/calls.hpp"
#include "report/roles.hpp"

namespace flexplore::python {

/// Gives each flag the job's keyword of its name. A value is the bytes of what would follow the
/// flag, or a list with the bytes of each entry. Throws BadInput for an unknown or a missing
/// keyword.
void assign_keywords(const std::vector<cli::Flag>& flags, nb::handle job);

/// Of a flexplore._job.Job, which must outlive the result.
cli::Materials materials_of(nb::handle job);

/// Any numbers, flattened. An array of doubles takes no call of Python code.
void read_numbers(nb::handle values, Vector& numbers);
/// Fills a contiguous array of doubles.
void write_numbers(VectorIn numbers, nb::handle array);

/// The doubles as they lie in memory.
template <class Numbers>
nb::bytes bytes_of(const Numbers& numbers) {
  return nb::bytes(numbers.data(), numbers.size() * sizeof(double));
}

nb::list texts_of(const std::vector<std::string>& texts);
/// The fields of each estimate, and then its role.
nb::list tuples_of(const std::vector<ParameterEstimate>& estimates, const report::Roles& roles);
nb::list tuples_of(const std::vector<Finding>& findings, const report::Roles& roles);
/// The physical tensors, and the weights.
nb::tuple tuple_of(const report::Roles& roles);

}  // namespace flexplore::python
