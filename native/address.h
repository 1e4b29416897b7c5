#pragma once

#include <sys/socket.h>

#include <string>

namespace bufduplex {

// An IPv4, IPv6 or Unix socket address.
struct Address {
  // The port that marks `name` as a Unix path.
  static constexpr int kPathPort = -1;

  // `name` is a numeric host, with an optional %zone, or a path. Returns 0 or a negated errno.
  int parse(const std::string& name, int port);

  // "port name", with the same meanings as in parse().
  [[nodiscard]] std::string format() const;

  [[nodiscard]] int family() const { return storage.ss_family; }
  [[nodiscard]] sockaddr* raw() { return reinterpret_cast<sockaddr*>(&storage); }
  [[nodiscard]] const sockaddr* raw() const { return reinterpret_cast<const sockaddr*>(&storage); }

  sockaddr_storage storage{};
  socklen_t length = sizeof storage;
};

}  // namespace bufduplex
