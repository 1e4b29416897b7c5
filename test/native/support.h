#pragma once

#include <fcntl.h>
#include <gtest/gtest.h>
#include <poll.h>

#include <random>
#include <span>
#include <string>

#include "endpoint.h"
#include "platform.h"
#include "sys.h"

namespace bufduplex {

inline std::string random_bytes(size_t size, unsigned seed = 1) {
  std::minstd_rand random(seed);
  std::string bytes(size, '\0');
  for (char& byte : bytes) byte = static_cast<char>(random() >> 8U);
  return bytes;
}

inline bool is_open(int fd) { return ::fcntl(fd, F_GETFD) != -1; }

// The time limit only turns a hang into a failure. With no events, it waits for an error or a hang-up.
inline void wait_for(int fd, short events) {
  pollfd wanted{fd, events, 0};
  ASSERT_EQ(::poll(&wanted, 1, 30'000), 1);
}

// Returns how much the kernel took.
inline size_t send_some(int fd, std::string_view bytes) {
  const ssize_t count = sys::send(fd, std::as_bytes(std::span(bytes)));
  EXPECT_TRUE(count >= 0 || count == -EAGAIN) << count;
  return count > 0 ? static_cast<size_t>(count) : 0;
}

inline std::string receive_some(int fd, size_t limit = 1 << 20) {
  std::string bytes(limit, '\0');
  const ssize_t count = sys::receive(fd, std::as_writable_bytes(std::span(bytes)));
  bytes.resize(count > 0 ? static_cast<size_t>(count) : 0);
  return bytes;
}

// A TCP connection on loopback: the end under test, and its peer.
struct Link {
  Link() {
    Address address;
    address.parse("127.0.0.1", 0);
    const Descriptor listener = sys::bind(address, false, false);
    EXPECT_EQ(sys::listen(listener.get(), 1), 0);
    EXPECT_EQ(sys::local_address(listener.get(), address), 0);
    peer = sys::connect(address, nullptr);
    wait_for(listener.get(), POLLIN);
    ours.descriptor = platform::accept(listener.get(), address);
    wait_for(peer.get(), POLLOUT);
  }

  // Returns once the bytes have arrived at our end.
  void deliver(std::string_view bytes) const {
    while (!bytes.empty()) {
      wait_for(peer.get(), POLLOUT);
      bytes.remove_prefix(send_some(peer.get(), bytes));
    }
    for (int tries = 0; platform::unacknowledged(peer.get()) > 0; ++tries) {
      ASSERT_LT(tries, 30'000);
      ::poll(nullptr, 0, 1);
    }
  }

  void reset_from_peer() {
    sys::reset(peer.get());
    peer = Descriptor();
    wait_for(ours.fd(), 0);
  }

  Endpoint ours{Descriptor()};
  Descriptor peer;
};

}  // namespace bufduplex
