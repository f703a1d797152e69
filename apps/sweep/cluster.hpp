#pragma once

// The processes that mpirun started. Without mpirun there is one, and MPI is never touched.
// Call these from the main thread only.

#include <optional>
#include <vector>

namespace flexplore::sweep::cluster {

/// Throws BadInput under mpirun if the program was built without MPI.
int size();
int rank();
/// The cores that this rank may use without crowding the other ranks on its machine.
int cores();

/// Gives every rank the first rank's values.
void broadcast(std::vector<double>& values);
/// To the first rank.
void send(const std::vector<double>& message);
/// A message that has arrived, if any.
std::optional<std::vector<double>> receive();
/// Ends MPI after a success. A rank that exits without it aborts the others.
void finish();

}  // namespace flexplore::sweep::cluster
