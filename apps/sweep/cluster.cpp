#include "sweep/cluster.hpp"

#include <sched.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <thread>

#include "support/require.hpp"

#ifdef FLEXPLORE_HAS_MPI
#include <mpi.h>
#endif

namespace flexplore::sweep::cluster {
namespace {

struct World {
  int size = 1;
  int rank = 0;
  int neighbours = 1;  ///< ranks on this machine
};

bool launched_by_mpi() {
  return std::ranges::any_of(std::array{"OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK"},
                             [](const char* name) { return std::getenv(name) != nullptr; });
}

World join();

const World& world() {
  static const World joined = launched_by_mpi() ? join() : World{};
  return joined;
}

}  // namespace

int size() { return world().size; }
int rank() { return world().rank; }

int cores() {
  const int machine = static_cast<int>(std::thread::hardware_concurrency());
  cpu_set_t allowed;
  const int own =
      sched_getaffinity(0, sizeof allowed, &allowed) == 0 ? CPU_COUNT(&allowed) : machine;
  return std::max(1, std::min(own, machine / world().neighbours));
}

#ifdef FLEXPLORE_HAS_MPI

namespace {

/// The others would wait for this rank for ever, and not every launcher stops them.
void abort_unless_finished(int status, void* /*unused*/) {
  int finished = 0;
  MPI_Finalized(&finished);
  if (finished == 0) MPI_Abort(MPI_COMM_WORLD, status == 0 ? 1 : status);
}

World join() {
  int provided = 0;
  MPI_Init_thread(nullptr, nullptr, MPI_THREAD_FUNNELED, &provided);
  on_exit(abort_unless_finished, nullptr);
  World joined;
  MPI_Comm_size(MPI_COMM_WORLD, &joined.size);
  MPI_Comm_rank(MPI_COMM_WORLD, &joined.rank);
  MPI_Comm machine{};
  MPI_Comm_split_type(MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &machine);
  MPI_Comm_size(machine, &joined.neighbours);
  MPI_Comm_free(&machine);
  return joined;
}

}  // namespace

void broadcast(std::vector<double>& values) {
  if (size() == 1) return;
  int count = static_cast<int>(values.size());
  MPI_Bcast(&count, 1, MPI_INT, 0, MPI_COMM_WORLD);
  values.resize(count);
  MPI_Bcast(values.data(), count, MPI_DOUBLE, 0, MPI_COMM_WORLD);
}

void send(const std::vector<double>& message) {
  MPI_Send(message.data(), static_cast<int>(message.size()), MPI_DOUBLE, 0, 0, MPI_COMM_WORLD);
}

std::optional<std::vector<double>> receive() {
  int arrived = 0;
  MPI_Status status;
  if (size() > 1) MPI_Iprobe(MPI_ANY_SOURCE, 0, MPI_COMM_WORLD, &arrived, &status);
  if (arrived == 0) return std::nullopt;
  int count = 0;
  MPI_Get_count(&status, MPI_DOUBLE, &count);
  std::vector<double> message(count);
  MPI_Recv(message.data(), count, MPI_DOUBLE, status.MPI_SOURCE, 0, MPI_COMM_WORLD, &status);
  return message;
}

void finish() {
  if (launched_by_mpi()) MPI_Finalize();
}

#else

namespace {

World join() {
  detail::refuse("this program was built without MPI; install libopenmpi-dev and build again");
}

}  // namespace

void broadcast(std::vector<double>& /*values*/) {}
void send(const std::vector<double>& /*message*/) {}
std::optional<std::vector<double>> receive() { return std::nullopt; }
void finish() {}

#endif

}  // namespace flexplore::sweep::cluster
