#pragma once

#include <poll.h>

#include <cstdint>
#include <memory>
#include <utility>

#include "endpoint.h"
#include "flow.h"
#include "socket_file.h"

namespace bufduplex {

// The numbers are shared with lib/addon/addon.ts.
enum Event : uint8_t {
  kReadable = 1,
  kWritable = 2,
  // The peer has ended or the connection has failed, perhaps behind unread input.
  kHangUp = 4,
  // The flow out of this socket is done.
  kFlowDone = 8,
  // The peer has acknowledged all that was sent, or all but a FIN.
  kDelivered = 16,
  // The metered flow out of this socket has input to read.
  kFlowAsks = 32,
};

// A descriptor, and who is waiting for what on it. While a flow reads or writes the socket, that
// direction's readiness is the flow's and JavaScript does not hear of it.
struct Socket : Endpoint {
  using Endpoint::Endpoint;

  // The readiness to poll for.
  [[nodiscard]] unsigned interest() const {
    const bool input = flow ? flow->wants_input() : (wanted & kReadable) != 0;
    const bool output = feeder != nullptr ? feeder->flow->wants_output() : (wanted & kWritable) != 0;
    return (input ? unsigned{kReadable} : 0U) | (output || holds_output() ? unsigned{kWritable} : 0U);
  }

  // A socket that is polled for input shows its own end and errors. Any other has to be asked.
  [[nodiscard]] bool needs_probe() const { return (interest() & kReadable) == 0; }

  [[nodiscard]] bool awaits_delivery() const { return (wanted & kDelivered) != 0; }

  // Whether a probe's finding is news. An end is told once, and a flow reads its own way to it.
  bool note_probe(bool failed, bool peer_ended) {
    if (failed || (peer_ended && platform::peer_end_event() == POLLHUP && has_failed())) return true;
    return peer_ended && !flow && !std::exchange(end_reported, true);
  }

  void close() {
    file.reset();
    tls.reset();
    descriptor = Descriptor();
  }

  std::unique_ptr<SocketFile> file;
  // The flow that reads this socket.
  std::unique_ptr<Flow> flow;
  // The socket whose flow writes to this one.
  Socket* feeder = nullptr;
  // The events that JavaScript asked for.
  uint8_t wanted = 0;
  bool end_reported = false;
};

}  // namespace bufduplex
