#pragma once

#include <sys/types.h>

#include <cerrno>
#include <cstddef>
#include <span>

#include "endpoint.h"
#include "platform.h"
#include "sys.h"

namespace bufduplex {

// Returns a count, -EAGAIN or the connection's error. 0 leaves the bytes to be read and written, which also tells what
// is wrong with the file, if anything is.
inline ssize_t send_file(Endpoint& sink, int file, off_t offset, size_t count) {
  if (sink.tls || sink.is_blocking()) return 0;
  const ssize_t sent = platform::send_file(file, offset, sink.fd(), count);
  if (sent == -ENOSYS) return 0;
  if (sent == static_cast<ssize_t>(count) || sent == -EAGAIN) return sent;
  // An empty send tells the socket's error from the file's, and finds one that a short count hides.
  const ssize_t probe = sys::send(sink.fd(), std::span<const std::byte>());
  if (probe != -EPIPE && probe != -ECONNRESET && probe != -ETIMEDOUT) return sent < 0 ? 0 : sent;
  if (sent < 0) return sent;
  const int error = sink.fail(static_cast<int>(probe));
  return sent > 0 ? sent : error;
}

}  // namespace bufduplex
