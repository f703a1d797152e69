#include "serve/channel.hpp"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <climits>
#include <csignal>
#include <system_error>

#include "serve/request.hpp"

namespace flexplore::serve {
namespace {

// A signal may reach any of LibTorch's threads, so the handler wakes the main one through a pipe.
int signal_pipe = -1;
volatile std::sig_atomic_t signalled = 0;

void on_signal(int /*number*/) {
  const int saved = errno;
  signalled = 1;
  [[maybe_unused]] const ssize_t written = write(signal_pipe, "", 1);
  errno = saved;
}

[[noreturn]] void fail(const char* what) {
  throw std::system_error(errno, std::generic_category(), what);
}

}  // namespace

int claim_standard_output() {
  if (fcntl(STDIN_FILENO, F_GETFD) < 0) fail("cannot read standard input");
  const int output = fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
  if (output < 0) fail("cannot write to standard output");
  dup2(STDERR_FILENO, STDOUT_FILENO);
  for (const int number : {SIGPIPE, SIGXFSZ}) std::signal(number, SIG_IGN);
  return output;
}

Channel::Channel(int output) : output_(output) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC | O_NONBLOCK) != 0) fail("cannot create a pipe");
  signals_ = ends[0];
  signal_pipe = ends[1];
  for (const int number : {SIGINT, SIGTERM}) std::signal(number, on_signal);
  // Under nohup, SIGHUP stays ignored.
  if (std::signal(SIGHUP, on_signal) == SIG_IGN) std::signal(SIGHUP, SIG_IGN);
}

std::optional<std::string> Channel::receive() {
  while (!stopped_ && signalled == 0) {
    const std::size_t end = buffer_.find('\n');
    const bool complete = end != std::string::npos;
    if (complete || buffer_.size() > kLongestRequest || (input_ended_ && !buffer_.empty())) {
      std::string line = buffer_.substr(0, std::min(end, kLongestRequest + 1));
      buffer_.erase(0, complete ? end + 1 : end);
      const bool skipped = skipping_;
      skipping_ = !complete;
      if (!skipped) return line;
    } else if (input_ended_) {
      break;
    } else if (wait(true)) {
      read_more();
    }
  }
  return std::nullopt;
}

void Channel::send(std::string line) {
  line += '\n';
  for (std::string_view rest = line; !rest.empty() && wait(false);) {
    // A write of at most PIPE_BUF bytes does not block, so a stalled reader cannot hold up a
    // signal.
    const ssize_t written =
        write(output_, rest.data(), std::min<std::size_t>(rest.size(), PIPE_BUF));
    if (written >= 0) {
      rest.remove_prefix(written);
    } else if (errno == EPIPE || errno == ECONNRESET) {
      stopped_ = true;
    } else if (errno != EINTR && errno != EAGAIN) {
      fail("cannot write to standard output");
    }
  }
}

bool Channel::wait(bool for_input) {
  std::array<pollfd, 3> watched{{{for_input ? STDIN_FILENO : -1, POLLIN, 0},
                                 {output_, static_cast<short>(for_input ? 0 : POLLOUT), 0},
                                 {signals_, POLLIN, 0}}};
  while (!stopped_) {
    if (poll(watched.data(), watched.size(), -1) < 0) {
      if (errno == EINTR) continue;
      fail("cannot wait for input");
    }
    const bool closed = (watched[1].revents & (POLLERR | POLLHUP)) != 0;
    if (!closed && watched[for_input ? 0 : 1].revents != 0) return true;
    stopped_ = true;
  }
  return false;
}

void Channel::read_more() {
  std::array<char, 16384> bytes;
  const ssize_t count = read(STDIN_FILENO, bytes.data(), bytes.size());
  if (count > 0) {
    buffer_.append(bytes.data(), count);
  } else if (count == 0 || errno == ECONNRESET) {
    input_ended_ = true;
  } else if (errno != EINTR && errno != EAGAIN) {
    fail("cannot read standard input");
  }
}

}  // namespace flexplore::serve
