#pragma once

#include <sys/socket.h>
#include <sys/types.h>

#include <memory>
#include <span>
#include <utility>

#include "descriptor.h"
#include "platform.h"
#include "sys.h"
#include "tls_session.h"

namespace bufduplex {

// A socket's descriptor, and the first error that a flow met on it. The kernel gives an error to one call only, and
// then shows what looks like a clean end: without this record, one direction's write would hide a reset from the
// other direction's read.
//
// With a TLS session, the same calls move plaintext.
struct Endpoint {
  explicit Endpoint(Descriptor owned) : descriptor(std::move(owned)) {}

  [[nodiscard]] int fd() const { return descriptor.get(); }

  // Returns the first error.
  int fail(int error) {
    if (first_error == 0) first_error = error;
    return first_error;
  }

  // The result of a read, with the error in place of a false end.
  [[nodiscard]] ssize_t checked(ssize_t count) const { return count == 0 ? first_error : count; }

  [[nodiscard]] ssize_t receive(std::span<iovec> targets) const {
    return checked(tls ? tls->receive(targets) : sys::receive(fd(), targets));
  }

  [[nodiscard]] ssize_t send(std::span<iovec> chunks) const {
    return tls ? tls->send(chunks) : sys::send(fd(), chunks);
  }

  [[nodiscard]] int shutdown(int how) const {
    if (!tls || how == SHUT_RD) return sys::shutdown(fd(), how);
    const int error = tls->end();
    if (how == SHUT_RDWR) sys::shutdown(fd(), how);
    return error;
  }

  [[nodiscard]] int unacknowledged() const { return tls ? tls->unacknowledged() : platform::unacknowledged(fd()); }
  [[nodiscard]] int take_error() const { return tls ? tls->take_error() : sys::take_error(fd()); }

  // For where poll(2) cannot tell. Asking takes the error from the kernel, so it is kept; a session does that itself.
  bool has_failed() { return (tls ? take_error() : fail(take_error())) != 0; }

  // Asking is a system call, and only another holder of the descriptor can have changed its mode.
  [[nodiscard]] bool is_blocking() const { return shared && sys::is_blocking(fd()); }

  // What the session holds, and no readiness of the socket tells of.
  [[nodiscard]] bool holds_input() const { return tls && tls->holds_input(); }
  [[nodiscard]] bool holds_output() const { return tls && tls->unsent() > 0; }

  Descriptor descriptor;
  std::unique_ptr<TlsSession> tls;
  int first_error = 0;
  // Whether it is a copy of someone else's socket, or the program knows its number and may pass it on.
  bool shared = false;
};

}  // namespace bufduplex
