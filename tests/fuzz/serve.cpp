// Any bytes give a request that is as request.hpp describes it, and never an exception.

#include <cstdint>
#include <cstdlib>

#include "requests/sound.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const std::string line(data, data + size);
  if (!test::is_sound(flexplore::serve::parse_request(line, 2, 1))) std::abort();
  return 0;
}
