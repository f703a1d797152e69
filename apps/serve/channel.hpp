#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace flexplore::serve {

/// Returns a descriptor for standard output, and sends whatever else is printed (by the model, say)
/// to standard error. From then on, a write to a closed pipe or past a limit on file sizes fails
/// without ending the process.
int claim_standard_output();

/// Lines from standard input, and replies to them. The stream ends at the end of input, when the
/// reader of the replies has gone, or on SIGINT, SIGTERM or SIGHUP, which no longer end the
/// process. A process has at most one.
class Channel {
 public:
  explicit Channel(int output);

  /// The next line, or nothing if the stream has ended. A line that is too long for a request is
  /// cut to one byte more than that.
  std::optional<std::string> receive();
  /// Writes one line. It is lost if the stream has ended.
  void send(std::string line);

 private:
  /// Waits until the input can be read or the output written. False if the stream ended first.
  bool wait(bool for_input);
  void read_more();

  int output_;
  int signals_ = -1;
  std::string buffer_;
  bool skipping_ = false;  ///< the rest of a line that was too long
  bool input_ended_ = false;
  bool stopped_ = false;
};

}  // namespace flexplore::serve
